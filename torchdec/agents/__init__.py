"""A copy of an `nn.Module` for each agent, and what is done to all copies at once.

It imports `network`, and knows nothing of optimizers.
"""

from .consensus import clip_grad_norm_, consensus_error, consensus_model
from .mixed_statistics import mix_batch_norm
from .stacked import Agents

__all__ = ["Agents", "clip_grad_norm_", "consensus_error", "consensus_model", "mix_batch_norm"]

"""A model of transformers as a module that takes one tensor and gives one."""

from typing import Any

import torch
from torch import Tensor, nn

_MISLED_BY_PADDING = ("fnet", "xlnet")  # one has no mask, and the other reads the last position


class Wrapper(nn.Module):
    def __init__(self, model: Any, padding: int = 0) -> None:
        super().__init__()
        self.model, self._padding = model, padding

    def _inputs(self, tokens: Tensor) -> dict[str, Tensor]:
        """From rows that end in −1, padded only to the longest of them."""
        tokens = tokens[:, : int((tokens >= 0).sum(1).max())].long()
        mask = tokens >= 0
        return {"input_ids": tokens.where(mask, self._padding), "attention_mask": mask.long()}


class ImageClassifier(Wrapper):
    def forward(self, pixels: Tensor) -> Tensor:
        return self.model(pixel_values=pixels).logits


class TextClassifier(Wrapper):
    def forward(self, tokens: Tensor) -> Tensor:
        if self.model.config.model_type not in _MISLED_BY_PADDING:
            return self.model(**self._inputs(tokens)).logits
        lengths = (tokens >= 0).sum(1)
        groups = [(lengths == length).nonzero()[:, 0] for length in lengths.unique()]
        logits = torch.cat([self.model(**self._inputs(tokens[rows])).logits for rows in groups])
        return logits[torch.cat(groups).argsort()]


class LanguageModel(Wrapper):
    """Gives each text's summed loss, since all agents' logits at once would fill the memory."""

    def forward(self, tokens: Tensor) -> Tensor:
        inputs = self._inputs(tokens)
        logits = self.model(**inputs, use_cache=False).logits
        logits = logits.float() if logits.element_size() < 4 else logits
        following = nn.functional.pad(tokens[:, 1 : logits.shape[1]].long(), (0, 1), value=-1)
        losses = nn.functional.cross_entropy(
            logits.flatten(0, 1), following.flatten(), ignore_index=-1, reduction="none"
        )
        return losses.view_as(following).sum(1, keepdim=True)

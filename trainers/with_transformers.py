"""Decentralized training under Hugging Face's Trainer.

torchrun --nproc-per-node 2 trainers/with_transformers.py
"""

import torch
from sklearn.datasets import load_digits
from transformers import TrainerCallback, TrainingArguments, ViTConfig, ViTForImageClassification

import torchdec as td
from torchdec.integrations.transformers import DecentralizedTrainer

arguments = TrainingArguments(
    "runs/transformers", use_cpu=True, num_train_epochs=5, per_device_train_batch_size=32
)
ranks = arguments.world_size
x, y = map(torch.tensor, load_digits(return_X_y=True))
x = x.float().view(-1, 1, 8, 8) / 16
rows = td.data.partition(y, ranks, "sorted")[arguments.process_index]

sizes = {
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
model = ViTForImageClassification(
    ViTConfig(image_size=8, patch_size=4, num_channels=1, num_labels=10, **sizes)
)
network = td.Network(td.topology.ring(ranks, directed=True))
optimizer = td.optim.Adam(model.parameters(), network, lr=0.005)
shard = [{"pixel_values": x[row], "labels": y[row]} for row in rows]

trainer = DecentralizedTrainer(
    model, arguments, train_dataset=shard, optimizers=(optimizer, None), own_data=True
)


class Curves(TrainerCallback):
    def on_step_end(self, args, state, control, **others):
        logger.log(state.global_step)


trainer.add_callback(Curves())
with td.Logger("runs/transformers/curves", optimizer, every=10) as logger:
    trainer.train()
accuracy = (td.consensus_model(model, network)(x).logits.argmax(1) == y).float().mean()
if arguments.process_index == 0:
    print(f"accuracy on all digits: {accuracy:.1%}")

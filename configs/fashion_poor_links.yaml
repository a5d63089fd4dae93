# Fewer bytes and fewer rounds, on Fashion-MNIST sorted by label over a digraph of 16 agents.
topology: {name: exponential, agents: 16}
data: {name: FashionMNIST, root: ../data, partition: sorted}
model: {name: mlp, hidden: [64]}
optimizer: {name: pg_extra_push, lr: 0.01, momentum: 0.9}
train: {epochs: 10, batch_size: 32, eval_every: 1200}
compare:
  methods:
    - {label: PG-ExtraPush}
    - {label: 4 bits, compression: {name: quantize, bits: 4}}
    - {label: 10 local steps, local_steps: 10}
    - {label: with round momentum, local_steps: 10, lr: 0.1, momentum: 0, round_momentum: 0.9, round_lr: 0.5}
    - {label: DiLoCo, name: diloco, local_optimizer: sgd, local_steps: 10, lr: 0.1}

# Differential privacy on Fashion-MNIST sorted by label over 16 agents. `train` uses pairwise noise,
# and `compare` sets it against own noise at several budgets.
topology: {name: hypercube, agents: 16}
data: {name: FashionMNIST, root: ../data, partition: sorted, validation_fraction: 0.1}
model: {name: mlp, hidden: [64]}
optimizer: {name: nids, lr: 1.0, momentum: 0.9, rounds: 8}
train: {steps: 300, batch_size: 169, schedule: cosine, eval_every: 300}
privacy: {epsilon: 1, delta: 1.0e-5, noise: pairwise}
compare:
  title: Fashion-MNIST sorted by label, 16 agents, private
  seeds: 2
  plot: best
  methods:
    - {label: pairwise noise, lr: [0.5, 1.0, 2.0]}
    - {label: own noise, lr: [0.1, 0.2, 0.5], privacy: {noise: own}}

# Every method at its best step, on Fashion-MNIST sorted by label over 16 agents. The steps come
# from the grid ..., 0.01, 0.02, 0.05, 0.1, 0.2, ..., and validation rows choose among them.
topology: {name: ring, agents: 16}
data: {name: FashionMNIST, root: ../data, partition: sorted, validation_fraction: 0.1}
model: {name: mlp, hidden: [64]}
optimizer: {name: nids, lr: 0.1, momentum: 0.9}
train: {steps: 1170, batch_size: 32, schedule: cosine, warmup_steps: 58, eval_every: 1170}
compare:
  title: Fashion-MNIST sorted by label, 16 agents
  seeds: 3
  plot: best
  methods:
    - {label: pooled SGD, name: allreduce, lr: [0.05, 0.1, 0.2]}
    - {label: "NIDS, ring, 8 rounds", rounds: 8, lr: [0.02, 0.05, 0.1, 0.2]}
    - {label: "NIDS, directed ring, 8 rounds", rounds: 8, lr: [0.02, 0.05, 0.1, 0.2], topology: {directed: true}}
    - {label: "NIDS, exponential, 2 rounds", rounds: 2, lr: [0.05, 0.1, 0.2, 0.5], topology: exponential}
    - {label: "NIDS, ring", lr: [0.01, 0.02, 0.05]}
    - {label: "PG-ExtraPush, exponential", name: pg_extra_push, lr: [0.01, 0.02, 0.05], topology: exponential}
    - {label: "RelaySGD, ring", name: relay_sgd, lr: [0.05, 0.1, 0.2]}
    - {label: "gossip SGD, ring", name: dgd, adapt_first: true, lr: [0.02, 0.05, 0.1, 0.2]}
    - {label: "gossip SGD, Base-2", name: dgd, adapt_first: true, lr: [0.02, 0.05, 0.1], topology: base}
    - {label: pooled Adam, name: allreduce, local_optimizer: adam, momentum: 0, lr: [0.005, 0.01, 0.02]}
    - {label: "Adam, ring, 8 rounds", name: adam, momentum: 0, rounds: 8, lr: [0.005, 0.01, 0.02]}
    - {label: "an Adam in each agent, ring", local_optimizer: adam, momentum: 0, lr: [0.001, 0.002, 0.005]}

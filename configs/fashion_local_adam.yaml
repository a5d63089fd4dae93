# One sparse message for every 20 steps, on Fashion-MNIST sorted by label over a one-way ring of 8.
topology: {name: ring, agents: 8, directed: true}
data: {name: FashionMNIST, root: ../data, partition: sorted}
model: {name: mlp, hidden: [64]}
optimizer: {name: local_adam, lr: 0.001, local_steps: 20}
compression: {name: sparse, fraction: 0.03, bits: 2}
train: {steps: 1000, batch_size: 64, eval_every: 1000}

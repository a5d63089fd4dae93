# Small batches with and without variance reduction, on LIBSVM's a9a. Give it as data.file.
dtype: float64
topology: {name: ring, agents: 8}
data: {file: ../data/a9a, partition: iid, test_fraction: 0, standardize: false}
model: {name: linear, bias: false}
loss: logistic
prox: {name: squared_l2, weight: 0.001}
optimizer: {name: nids, lr: 1/L, momentum: 0}
train: {steps: 20000, tolerance: 1e-5, batch_size: 32, schedule: constant, variance_reduction: svrg}
compare:
  title: Logistic regression on a ring of 8
  x: gradients
  y: distance
  methods:
    - {label: batches of 32 with SVRG}
    - {label: batches of 32, train: {variance_reduction: null}}
    - {label: full batches, lr: 1.9/L, train: {variance_reduction: null, batch_size: full}}
    - {label: full batches with momentum, lr: auto, momentum: auto, train: {variance_reduction: null, batch_size: full}}

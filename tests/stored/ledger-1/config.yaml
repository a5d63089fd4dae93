seed: 0
dtype: float32
device: cpu
timeout: 300.0
elastic: null
sites: null
site: null
outages: null
clock: null
privacy:
  epsilon: 2.0
  delta: 1e-05
  clip: 1.0
  noise: own
  colluders: 1
  ranges: null
  simulation_key: null
out: .
topology:
  name: ring
  agents: 2
  directed: true
  largest_component: false
  weights: null
  edge_weight: null
  relaxed: false
  link_failure: 0.0
  message_loss: 0.0
problem: null
data:
  name: iris
  partition: sorted
  alpha: 0.1
  test_fraction: 0.2
  validation_fraction: null
  standardize: true
model:
  name: linear
  bias: true
  start_from: null
loss:
  name: cross_entropy
  class_weights: null
optimizer:
  name: nids
  rounds: 1
  theta: auto
  lr: null
  momentum: null
  nesterov: false
  weight_decay: null
  decay_biases: null
  local_optimizer: null
  local_steps: 1
  subgradient: false
  fused: false
prox:
  name: l1
  weight: 0.0001
  biases: false
compression: null
train:
  steps: 10
  epochs: null
  batch_size: null
  schedule:
    name: cosine
  warmup_steps: 0
  clip_grad_norm: null
  batch_norm: null
  tolerance: null
  pace: null
  max_gradient_age: null
  patience: null
  objective_gap: null
  log_every: 2
  eval_every: null
  checkpoint_every: 4
  keep_checkpoints: 2
compare: null

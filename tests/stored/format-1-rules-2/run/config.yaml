seed: 0
dtype: float64
device: cpu
timeout: 300.0
elastic: null
outages: null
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
  partition: sorted
  alpha: 0.1
  test_fraction: 0.2
  standardize: true
  file: null
  files: ../{agent}.parquet
  test_file: null
  target: null
  agent_column: null
  drop: []
  categorical: []
  missing: fill
  missing_values: []
  header: null
  separator: null
  decimal: null
  encoding: null
  features: null
  sheet: null
  sparse: null
  memory_limit_gb: 4.0
model:
  name: linear
  bias: true
loss:
  name: cross_entropy
optimizer:
  name: pg_extra_push
  theta: auto
  round_momentum: null
  round_lr: null
  lr: 0.02
  momentum: 0.9
  nesterov: false
  weight_decay: null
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
  steps: 20
  epochs: null
  batch_size: 32
  schedule:
    name: constant
  warmup_steps: 0
  clip_grad_norm: null
  batch_norm: null
  tolerance: null
  log_every: null
  eval_every: null
  checkpoint_every: 500
  keep_checkpoints: 2
compare: null

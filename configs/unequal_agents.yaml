# 64 agents whose machines differ, waiting for the slowest or paced: torchdec compare unequal_agents
topology: {name: exponential, agents: 64}
data: {name: digits, partition: sorted}
model: {name: mlp, hidden: [32]}
optimizer: {name: nids, lr: 0.05, momentum: 0.9}
train: {steps: 200, batch_size: 16, warmup_steps: 10, eval_every: 10}
clock:
  compute: {median: 0.05, sigma: 1.0}
  latency: 0.01
  bandwidth: 1e8
compare:
  title: Digits sorted by label, over 64 unequal machines
  seeds: 3
  x: simulated_seconds
  y: worst_agent_accuracy
  methods:
    - {label: "NIDS, waiting"}
    - {label: "NIDS, paced", train: {pace: auto}}
    - {label: "all-reduce, waiting", name: allreduce}
    - {label: "all-reduce, paced", name: allreduce, train: {pace: auto}}

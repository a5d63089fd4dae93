# Two of 12 agents send false messages, on alike shards of the digits.
topology: {name: complete, agents: 12}
data: {name: digits, partition: iid}
model: linear
liars: {agents: [3, 7], attack: noise}
optimizer: {name: robust_gossip, tolerate: 2, lr: 0.03, momentum: 0.9}
train: {steps: 400, batch_size: 32, objective_gap: false}
compare:
  title: Two liars among 12
  y: worst_agent_accuracy
  methods:
    - {label: clipped}
    - {label: trimmed mean, rule: trimmed_mean}
    - {label: "clipped, sign flip", liars: {attack: sign_flip}}
    - {label: "clipped, sorted shards, sign flip", liars: {attack: sign_flip}, data: {partition: sorted}}
    - {label: NIDS, name: nids}

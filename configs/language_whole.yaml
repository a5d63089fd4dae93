# All weights of a pretrained language model at 2 sites, with one sparse message for 40 steps.
topology: {name: ring, agents: 2}
data: {files: "../data/{agent}.csv", text: text, max_tokens: 48}
model: {name: pretrained, id: distilbert/distilgpt2}
optimizer: {name: local_adam, lr: 0.0001, local_steps: 40}
compression: sparse
train: {steps: 400, batch_size: 4, schedule: cosine, warmup_steps: 5, checkpoint_every: 200}

# LoRA on a pretrained language model, with a table of texts at each of 4 sites.
topology: {name: ring, agents: 4}
data: {files: "../data/{agent}.csv", text: text, max_tokens: 48}
model: {name: pretrained, id: distilbert/distilgpt2, lora: 8}
optimizer: {name: adam, lr: 0.005, rounds: auto}
train: {steps: 100, batch_size: 4, schedule: cosine, warmup_steps: 5}

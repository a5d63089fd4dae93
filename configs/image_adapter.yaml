# LoRA on a pretrained vision model, with a folder of images by class at each of 4 sites.
topology: {name: ring, agents: 4}
data: {files: "../data/images/{agent}"}
model: {name: pretrained, id: facebook/dinov2-small, lora: 4}
optimizer: {name: adam, lr: 0.001, rounds: auto}
train: {steps: 40, batch_size: 4, schedule: cosine, warmup_steps: 4}

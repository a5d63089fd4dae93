# LoRA on a pretrained sentence model, for a table of texts sorted by label over 4 agents.
# Give your table as data.file, and name its columns in data.text and data.target.
topology: {name: ring, agents: 4}
data: {file: ../data/train.csv, text: text, target: category, partition: sorted, max_tokens: 32}
model: {name: pretrained, id: sentence-transformers/all-MiniLM-L6-v2, lora: 8}
optimizer: {name: adam, lr: 0.005, rounds: auto}
train: {steps: 300, batch_size: 16, schedule: cosine, warmup_steps: 15}

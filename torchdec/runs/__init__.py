"""What is stored: checkpoints, run folders and logs. It imports `optim` and what lies below."""

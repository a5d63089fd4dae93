"""New rows for a trained model, read as its training rows were. It imports `data.tables`."""

"""The features of a job whose agents leave and return. Only `opening.py` imports it."""

"""The features of a job whose agents leave and return. `plan.py` is its way in."""

"""A run with `privacy`: its statistics, its gradients and its budget. `plan.py` is its way in."""

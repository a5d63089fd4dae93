"""Variance reduction in a run, agents that lie, and the names of those that are clipped most."""

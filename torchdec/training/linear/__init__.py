"""What only a linear model with a convex loss has: its curvature, and a central solution.

It imports no other folder of `training`.
"""

"""Time: the simulated clock, pacing, and who holds the others up.

`features.py` is the one seam, which only `opening.py` imports. `pace.py` also serves scripts, and
imports nothing of `training`.
"""

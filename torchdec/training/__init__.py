"""Builds a job from a config, runs its loop, and keeps its folder.

`tasks` has what is optimized and how it is judged. Each optional feature has a folder of its own,
and a line in `features.py`. It imports every package but `experiments` and `cli`.
"""

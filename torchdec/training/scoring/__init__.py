"""How a model is judged. Models and sums travel; rows and their own scores never do.

It imports no other room of `training`.
"""

"""Parameters and state as matrices with a row per agent: their layout, saving and rescaling.

It imports no other room of `optim`.
"""

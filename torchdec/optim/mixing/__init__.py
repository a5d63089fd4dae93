"""What a method calls to reach its neighbours. `Neighbours` hands out the other classes.

It imports `state`, `tuning` and `network.exchange`.
"""

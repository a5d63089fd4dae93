"""One round of messages along the graph's arcs: routes, buffers, channels and codecs.

It imports `transport` and `collectives`. Optimizers reach it through `Router`.
"""

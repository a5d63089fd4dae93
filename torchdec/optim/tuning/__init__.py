"""Stability, steps and momentum on a graph, and which method suits which network.

It sends nothing, and imports `state` and `topology`.
"""

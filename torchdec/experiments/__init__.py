"""Comparisons of methods, their plots, and predictions. It imports `training` and below."""

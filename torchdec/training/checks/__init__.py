"""Keeps one site from spoiling the model unseen, by its data or by its gradients."""

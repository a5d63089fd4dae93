"""Layers that each agent keeps to itself: choosing them, and scoring each site's own model."""

"""A run with `privacy`: its task, its scaling, its place in the loop, and what it refuses."""

"""`train.solve`, and the checks that every run on a problem gets."""

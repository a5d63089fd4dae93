__version__ = "0.1.0"

# A stored run keeps the defaults that it began with, and run.json has their number.
# Before 4, a private run read its tables as other runs do, and dropped the rows it could not use.
# Before 3, an agent named all of its categories and labels, a typed file was read as a CSV is, and
# a linear model ran at the built-in step, momentum and batch size.
# Before 2, a digraph had out-degree weights, all columns and agents one step, and large graphs a
# cautious θ and ε. Sparse files were made dense, a test file's labels were taken as written, and an
# image folder's splits were known only as train, test and val.
RULES = 4

"""A reader per table format. Each gives a `Table`, and `reading.py` chooses among them."""

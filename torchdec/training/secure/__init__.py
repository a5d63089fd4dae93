"""A run in which the sites learn only totals, and the record of what each site has sent."""

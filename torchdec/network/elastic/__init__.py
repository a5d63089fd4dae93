"""Who is present, and how ranks regroup when one dies or returns.

It imports the other rooms of `network`, and none of them imports it.
"""

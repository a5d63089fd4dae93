"""Keys and streams from `cryptography`, which is an extra, and the masks that hide a site's part.

It imports `network`.
"""

"""The sites of a consortium: their file, their keys, their tunnel, and the check of its links.

It imports `files`, and not torch. A job learns only the names and addresses.
"""

from .sites_file import SiteEntry, find_site, read_sites

__all__ = ["SiteEntry", "find_site", "read_sites"]

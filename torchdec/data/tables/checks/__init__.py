"""What each site's table is like, and where one differs from the others as if by mistake."""

from .description import ALL, FIELDS, withheld
from .run_checks import Used, run_checks

__all__ = ["ALL", "FIELDS", "Used", "run_checks", "withheld"]

"""What each site's table is like, and where one differs from the others as if by mistake."""

from .description import ALL, FIELDS
from .run_checks import run_checks

__all__ = ["ALL", "FIELDS", "run_checks"]

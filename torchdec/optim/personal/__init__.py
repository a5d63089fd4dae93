"""Groups with `"personal": True`, which each agent trains for itself and never sends."""

from .steps import PersonalSteps, check_personal

__all__ = ["PersonalSteps", "check_personal"]

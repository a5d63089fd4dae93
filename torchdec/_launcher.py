"""What the environment tells of the program that started this process."""

import os


def is_under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def is_restart() -> bool:
    """Whether torchrun has started this process again, after a failure."""
    return os.environ.get("TORCHELASTIC_RESTART_COUNT", "") not in ("", "0")


def speaks() -> bool:
    """Whether this is the rank that tells its machine's terminal what all ranks know."""
    return os.environ.get("LOCAL_RANK", "0") == "0"

"""The exceptions that torchdec raises."""

from typing import Literal


class TorchdecError(Exception):
    """The base of every error below. Raised itself when a run fails for another reason."""


class InputError(TorchdecError, ValueError):
    """A bad argument, setting or file, or ranks that disagree about one."""


class CommunicationError(TorchdecError, RuntimeError):
    """Another rank died, stalled or failed."""


class DivergenceError(TorchdecError, ArithmeticError):
    """The iterates blew up."""


class Interrupted(TorchdecError):
    """The trainer was asked to stop, and has saved. Every rank raises it at the same step."""


class SiteWarning(UserWarning):
    """About one rank's own files, so no other rank can show it."""


def blamed(error: TorchdecError, on: Literal["this rank", "another rank"]) -> TorchdecError:
    """Mark an error that not all ranks have, so that the command line lets the right one speak."""
    vars(error)["blamed_on"] = on
    return error

"""`torchdec report`: one page on a finished run, made only from the files of its folder."""

from .page import write_report

__all__ = ["write_report"]

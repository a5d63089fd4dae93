"""Whether the ranks still share their settings, from a stamp that rides in every message."""

import math
import warnings

import numpy as np
import torch

from ...errors import InputError
from ..transport import Transport

STAMP_BYTES = 64
_STEPS, _OTHERS, _RANK, _ALARM = 0, 1, 2, 3  # an alarm: its step, two ranks, and their lr


class SettingsCheck:
    """Stops all ranks at the same step if their settings have come to differ.

    Each message carries a checksum of its sender's settings. A rank that hears another one than its
    own passes an alarm on.
    """

    def __init__(self, transport: Transport, steps_per_round: int) -> None:
        self._transport = transport
        self._patience = (len(transport.members) - 1) * steps_per_round
        self._step = 0
        self.stamp = np.zeros(STAMP_BYTES // 8)
        self.stamp[_RANK], self.stamp[_ALARM] = transport.rank, math.inf

    def hold(self, step: int, steps: list[float], others: list[float]) -> None:
        """Take a checksum of lr and the other settings, to notice ranks that disagree."""
        self._step = step
        for place, values in ((_STEPS, steps), (_OTHERS, others)):
            self.stamp[place] = sum(value * math.sqrt(k) for k, value in enumerate(values, 1))

    def hear(self, sent: list[float], stamps: list[list[float]]) -> None:
        """Compare a round's stamps with the one that this rank sent in it."""
        for stamp in stamps:
            alarm = stamp[_ALARM:]
            if not all(math.isclose(stamp[k], sent[k], rel_tol=1e-9) for k in (_STEPS, _OTHERS)):
                found = [sent[_RANK], stamp[_RANK], sent[_STEPS], stamp[_STEPS]]
                alarm = min(alarm, [self._step + self._patience, *found])
            if alarm[0] < self.stamp[_ALARM]:
                first, self.stamp[_ALARM:] = self.stamp[_ALARM] == math.inf, alarm
                if first:  # in case the run ends before the alarm has got round
                    warnings.warn(self._report(), stacklevel=2)

    def with_stamp(self, vector: torch.Tensor, flag: bool) -> torch.Tensor:
        """A vector to sum over all ranks, followed by a flag and room for each rank's stamp."""
        stamps = np.zeros((len(self._transport.members), _ALARM))
        stamps[self._transport.rank] = self.stamp[:_ALARM]
        return torch.cat([vector, torch.from_numpy(np.append(float(flag), stamps)).to(vector)])

    @property
    def short_stamp(self) -> list[float]:
        return self.stamp[:_ALARM].tolist()

    def hear_all(self, stamps: torch.Tensor) -> None:
        """Compare the short stamps of all ranks, such as that room holds after the sum."""
        first, *rest = stamps.view(-1, _ALARM).tolist()
        for stamp in rest:
            if not all(math.isclose(stamp[k], first[k], rel_tol=1e-6) for k in (_STEPS, _OTHERS)):
                self.stamp[_ALARM:] = [self._step, 0, stamp[_RANK], first[_STEPS], stamp[_STEPS]]

    def check(self) -> None:
        if self._step >= self.stamp[_ALARM]:
            raise InputError(self._report())

    def _report(self) -> str:
        one, other, own, theirs = self.stamp[_ALARM + 1 :]
        names = " and ".join(self._transport.name(int(rank)) for rank in (one, other))
        alike = math.isclose(own, theirs, rel_tol=1e-9)
        what = "momentum, betas or theta" if alike else f"lr ({own:.4g} and {theirs:.4g})"
        return (
            f"The settings have drifted apart: {names} differ in {what}, so the agents would "
            "settle away from the optimum. Change them alike on every rank. Give ReduceLROnPlateau "
            "a figure that all ranks share, such as network.gather(losses).mean()."
        )

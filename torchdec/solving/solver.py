"""The loop that takes a method's steps in blocks, and revises its constants after each."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..network import Cause
from ..optim import DecentralizedOptimizer
from . import verdict
from .curvature import Curvature
from .extrapolation import Extrapolation, History
from .method import Method
from .pooling import pool, squares
from .refusals import check_optimizer, check_problem
from .step_size import StepSize
from .term import Multiplier, Term, may_constrain, penalty_of
from .variables import Differentiate, Variables
from .verdict import FIGURES, Judge, Lengths, Solution

BLOCK = 10  # steps
_FIRST_PROBES = 5
_STEEP_BLOCKS = 5  # after which the next is searched for a kink


@dataclasses.dataclass
class Course:
    steps: int = 0
    steep_blocks: int = 0  # that were too steep for their step, since a kink was last sought
    overflows: int = 0  # the blocks that were not finite
    message: str | None = None  # once it has ended


class Solver:
    """Every rank builds one and calls `advance` until `course.message` is set.

    Its state is a matrix with a row for each local agent: x, the method's corrections, and the
    terms' multipliers. `end` is that of the last good block, and `start` that of the next one.
    Between blocks the parameters are at `end`.
    """

    @torch.no_grad()
    def __init__(
        self,
        optimizer: DecentralizedOptimizer,
        limit: float,
        differentiate: Differentiate,
        terms: Sequence[Term],
        tolerance: float,
    ) -> None:
        """`limit` is the optimizer's largest stable `lr · L`."""
        self._network, self.course = optimizer.network, Course()
        with self._network.ranks.together(Cause.MODEL):
            check_optimizer(optimizer)
            self._variables = variables = Variables(optimizer.param_groups, differentiate)
            x, (losses, gradient) = variables.read(), variables.gradient()
            check_problem(variables, gradient, terms)
        self._method, self._curvature = Method(optimizer, variables), Curvature(variables)
        self._eps = torch.finfo(x.dtype).eps
        first = pool(
            self._network,
            {"x": squares(x), "force": squares(gradient), "mean": x.sum(0)},
            {"broken": not losses.isfinite().all()},
        )
        size, force = self._typical(first["x"]), self._typical(first["force"])
        reach = self._eps ** (1 / 3) * (size or 1)
        self._multipliers = [Multiplier(term, variables, reach) for term in terms]
        for _ in range(_FIRST_PROBES):
            self._curvature.probe(x, gradient, reach, [])
        corrections = [torch.zeros_like(x)] * (self._method.parts - 1)
        self._widths = [part[0].numel() for part in self._parts([x, *corrections])]
        self.start = variables.join(self._parts([x, *corrections]))
        self.end, self.balanced_at = self.start.clone(), self.start.clone()
        self._mean = first["mean"] / self._network.size
        found = pool(
            self._network, {"bytes": self.start.nbytes}, {"L": self._curvature.probed.max()}
        )
        self._extrapolation = Extrapolation(self.start, int(found["bytes"]))
        if first["broken"] or not math.isfinite(size + force):
            self.course.message = verdict.NOT_FINITE.format(where="at the start")
        self._choose_first_constants(limit, found["L"], size, force, tolerance)

    def _choose_first_constants(
        self, limit: float, curvature: float, size: float, force: float, tolerance: float
    ) -> None:
        if curvature * (size or 1) < 1e3 * self._eps ** (2 / 3) * force * self._eps ** (1 / 3):
            curvature = 0.0  # the probes have seen only rounding
        guess = curvature or force / (size or 1) or 1.0
        terms, has_prox = len(self._multipliers), self._method.has_prox
        damping = guess if has_prox and not (curvature or terms) else 0.0
        self._step_size = StepSize(
            limit, curvature if terms or has_prox else guess, [guess] * terms, damping
        )
        scale = size + (force / curvature if curvature and force else 1e3)
        dtype = str(self.start.dtype).removeprefix("torch.")
        self._judge = Judge(tolerance, dtype, self._eps, scale, curvature, size or 1)

    @property
    def lr(self) -> float:
        return self._step_size.lr

    @property
    def gradients(self) -> int:
        return self._variables.gradients

    @property
    def figures(self) -> dict[str, float]:
        return self._judge.figures or dict.fromkeys(FIGURES, math.nan)

    @torch.no_grad()
    def advance(self) -> None:
        """Take one block of steps."""
        end, totals = self._take_block()
        self.course.steps += BLOCK
        overflowed = bool(totals["broken"]) or not math.isfinite(totals["state"] + totals["force"])
        is_steep = self._step_size.is_unstable_at(totals["secant"])
        products = totals["products"].tolist()
        may_jump = is_steep or self._step_size.is_unstable_at(totals["probed"])
        if may_jump and not overflowed and self._has_kink():
            self.course.message = verdict.NOT_SMOOTH
        elif (
            overflowed
            or is_steep
            or totals["gain"] > 2
            or self._extrapolation.has_overshot(products)
        ):
            self._go_back(math.inf if overflowed else totals["secant"])
        else:
            self._accept(end, totals, products)
        self._variables.write(self._split(self.end)[0])

    def _take_block(self) -> tuple[Tensor, dict[str, Any]]:
        """The state at its end, and the sums over all agents by which it is judged."""
        variables, curvature, method = self._variables, self._curvature, self._method
        parts, terms = self._split(self.start), self._multipliers
        method.load(parts[: method.parts], self.lr)
        given = zip(terms, parts[method.parts :], self._step_size.stiffness, strict=True)
        for term, t, stiffness in given:
            term.t = t.reshape(term.t.shape)
            term.begin_block(stiffness)
        curvature.begin_block(self._step_size.total, self.course.steep_blocks == _STEEP_BLOCKS)
        is_finite = torch.ones_like(curvature.probed, dtype=torch.bool)
        for step in range(BLOCK):
            x, (losses, gradient) = variables.read(), variables.gradient()
            is_finite &= losses.isfinite()
            curvature.see(x, gradient)
            whole = sum((term.update(x, step == BLOCK - 1) for term in terms), gradient)
            if step < BLOCK - 1:
                method.step(whole)
        reach = self._eps ** (1 / 3) * self._judge.size
        for term in terms:
            term.probe(x, reach)
        curvature.probe(x, gradient, reach, terms)
        method.last_step(whole)
        del x
        end = torch.empty_like(self.start)
        new = itertools.chain(method.read(), (term.t for term in terms))
        for part, values in zip(self._split(end), new, strict=True):
            part.copy_(values.reshape(part.shape))
        sums = self._sums(end, gradient, whole)
        gains = torch.stack([torch.ones_like(curvature.probed), *(t.end_block() for t in terms)])
        maxima = {"secant": curvature.secant.max(), "probed": curvature.probed.max()}
        maxima |= {"gain": gains.max(), "regauged": (gains != 1).any(), "broken": ~is_finite.all()}
        return end, pool(self._network, sums, maxima)

    def _sums(self, end: Tensor, gradient: Tensor, whole: Tensor) -> dict[str, Any]:
        (x, y, *_), terms, method = self._split(end), self._multipliers, self._method
        forces = [[gradient, *method.subgradients[:1]], method.subgradients[1:]]
        for term in terms:
            forces[may_constrain(term.term.prox)].append(term.pull)
        spare = self.start  # the block is over, and the next start is still to be chosen
        move = self._in_units_of_x(torch.sub(end, self.start, out=spare))
        of_move = {"move": squares(move), "products": self._extrapolation.products(move)}
        since = self._split(torch.sub(end, self.balanced_at, out=spare))
        for part, term in zip(since[method.parts :], terms, strict=True):
            part.div_(term.unit_rho.sqrt().reshape(len(part), -1))
        return of_move | {
            "x": x.sum(0),
            "y": y.sum(0),
            "gradient": sum(part.sum(0) for part in [whole, *method.subgradients]),
            "apart": squares(x - self._mean.to(x)),
            "violation": sum(squares(term.violation) for term in terms),
            "force": sum(map(squares, forces[0])),
            "holding": sum(map(squares, forces[1])),
            "bend": self._curvature.bend.sum(),
            "moved": torch.stack([squares(part) for part in since]),
            "state": squares(self._in_units_of_x(spare.copy_(end))),
        }

    def _has_kink(self) -> bool:
        """After a block that was too steep."""
        self.course.steep_blocks = (self.course.steep_blocks + 1) % (_STEEP_BLOCKS + 1)
        if self.course.steep_blocks:
            return False
        return bool(pool(self._network, {}, {"kink": self._curvature.find_kink()})["kink"])

    def _go_back(self, curvature: float) -> None:
        course = self.course
        if not self._extrapolation.is_active and self._step_size.is_unstable_at(curvature):
            self._step_size.retreat(curvature)
            course.overflows += curvature == math.inf
        if course.overflows > 40:
            course.message = verdict.NOT_FINITE.format(where="however short the step is")
        self._extrapolation.forget()
        self.start.copy_(self.end)

    def _accept(self, end: Tensor, totals: dict[str, Any], products: list[float]) -> None:
        step_size, agents = self._step_size, self._network.size
        # Extrapolation magnifies the rounding in the corrections' sum, which must stay 0.
        self._split(end)[1].sub_((totals["y"] / agents).to(end))
        self.course.message = self._judge.look(now := self._lengths(totals))
        constants = step_size.total, *step_size.stiffness
        step_size.follow(max(totals["probed"], totals["secant"]))
        if self.course.steps >= step_size.next_balance:
            x, y, *rest = totals["moved"].sqrt().tolist()
            terms = rest[self._method.parts - 2 :]
            prox, least = y if self._method.has_prox else None, now.force / self._judge.size
            step_size.balance(self.course.steps, x, terms, prox, least)
            self.balanced_at.copy_(end)
        is_same_map = constants == (step_size.total, *step_size.stiffness)
        self.start.copy_(end)
        # Where the loss is concave, extrapolation would head for its maximum.
        if is_same_map and not totals["regauged"] and totals["bend"] >= 0:
            shift, drift = self._extrapolation.shift(products, self.end.neg_().add_(end))
            self.start += shift
            if drift is not None:
                self.start += self._in_units_of_x(drift.to(end), -1)
        else:
            self._extrapolation.forget()
        self.end.copy_(end)

    def _lengths(self, totals: dict[str, Any]) -> Lengths:
        agents, mean = self._network.size, totals["x"] / self._network.size
        shifted, self._mean = math.fsum((mean - self._mean).square().numpy()), mean
        apart = math.sqrt(max(totals["apart"] / agents - shifted, 0))
        return Lengths(
            math.hypot(_length(mean), apart),
            math.sqrt(shifted),
            _length(totals["gradient"]) / agents,
            apart,
            self._typical(totals["violation"]),
            self._typical(totals["force"]),
            self._typical(totals["holding"]),
            self._step_size.total_with(min(totals["probed"], self._step_size.curvature)),
            totals["move"] <= (100 * self._eps) ** 2 * totals["state"],
            self._extrapolation.history.stride > 1e3,
        )

    def _typical(self, sum_of_squares: float) -> float:
        return math.sqrt(sum_of_squares / self._network.size)

    def _parts(self, of_method: list[Tensor]) -> list[Tensor]:
        return [*of_method, *(term.t for term in self._multipliers)]

    def _split(self, state: Tensor) -> list[Tensor]:
        return list(state.split(self._widths, 1))

    def _in_units_of_x(self, state: Tensor, power: int = 1) -> Tensor:
        """Scale a state in place, so that all its parts count alike. A `power` of −1 undoes it."""
        parts, count, lr = self._split(state), self._method.parts, self._method.lr
        for correction in parts[1:count]:
            correction.mul_(lr**power)
        for t, term in zip(parts[count:], self._multipliers, strict=True):
            t.mul_(((lr / term.rho) ** (power / 2)).reshape(len(t), -1))
        return state

    @torch.no_grad()
    def penalties(self) -> Tensor | float:
        """What each local agent's terms add to its objective, without the constraints."""
        terms = (multiplier.term for multiplier in self._multipliers)
        return sum(penalty_of(term.prox, term.function()) for term in terms)

    @torch.no_grad()
    def solution(self) -> Solution:
        variables, course = self._variables, self.course
        values = variables.gradient()[0] + self.penalties()
        for group, x in zip(variables.groups, variables.split(variables.read()), strict=True):
            values = values + penalty_of(group["prox"], x)
        objective = pool(self._network, {"sum": values.sum()}, {})["sum"]
        return Solution(
            self.has_converged,
            self.message,
            course.steps,
            self.gradients,
            objective,
            **self.figures,
        )

    @property
    def has_converged(self) -> bool:
        return self._judge.has_converged

    @property
    def message(self) -> str:
        return self.course.message or self._judge.out_of_steps(self.course.steps)

    def saved(self) -> dict[str, Any]:
        """The plain values that a resumed run needs, which are alike on all ranks."""
        records = self.course, self._step_size, self._judge, self._extrapolation.history
        plain = [dataclasses.asdict(record) for record in records]
        return {"records": plain, "gradients": self.gradients, "mean": self._mean.clone()}

    def restore(self, saved: dict[str, Any]) -> None:
        pairs = zip((Course, StepSize, Judge, History), saved["records"], strict=True)
        records: Any = [kind(**record) for kind, record in pairs]
        self.course, self._step_size, self._judge, self._extrapolation.history = records
        self._variables.gradients, self._mean = saved["gradients"], saved["mean"]

    def saved_rows(self) -> dict[str, Tensor]:
        """The tensors with a row for each local agent. A resumed run fills them in place."""
        rows = {"start": self.start, "end": self.end, "balanced_at": self.balanced_at}
        rows |= {"moves": self._extrapolation.moves, "ends": self._extrapolation.ends}
        for k, term in enumerate(self._multipliers):
            rows |= {f"gain {k}": term.gain, f"direction {k}": term.direction}
        return rows | {"direction": self._curvature.direction}


def _length(vector: Tensor) -> float:
    """With the same bits on every machine."""
    return math.sqrt(math.fsum(vector.square().numpy()))

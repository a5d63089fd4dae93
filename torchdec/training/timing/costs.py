"""The memory, bytes and time that a run will take, found before anything is trained."""

import dataclasses
import gc
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...config import Config
from ...network.network import Simulation
from ...network.placement import is_sent
from ...optim.few_rounds import OuterLoop, steps_for
from ...topology.varying import AnyTopology, union_of
from ..job import Job
from .clock import SimulatedClock

_TRIAL_ENTRIES = 2**20  # of all agents together
_TRIAL_ROUNDS = 24  # the first half leaves out what only the start sends


@dataclasses.dataclass
class Costs:
    """Of a round of messages and the steps before it, at the average agent."""

    local_steps: int
    sent_bytes: float
    seconds: float | None  # on the config's clock
    held_bytes: float  # by the optimizer


def round_costs(job: Job, config: Config, topology: AnyTopology, local_steps: Any) -> Costs:
    """Run the job's method in this process, on a short stand-in for its model, and scale up.

    With `local_steps` as "auto", the result has the number that the clock calls for.
    """
    shared = [p for p in job.task.module.parameters() if is_sent(p) and p.requires_grad]
    width, network = sum(p[0].numel() for p in shared), Simulation(topology)
    short = min(width, max(_TRIAL_ENTRIES // network.size, 256))
    shapes = [p.shape[1:] for p in shared] if short == width else [(short // 2, 2)]
    stand_ins = [network.parameter(shared[0].new_zeros(network.size, *own)) for own in shapes]
    clock = config.clock and SimulatedClock(config.clock, network, config.seed, width / short)
    few_rounds = isinstance(job.optimizer, OuterLoop)  # their round does not depend on its steps
    length = 1 if few_rounds else local_steps
    options: Any = job.options | {"prox": None, "local_steps": length}
    with warnings.catch_warnings(action="ignore"):
        optimizer = type(job.optimizer)(stand_ins, network, 1e-3, **options)
    for x in stand_ins:
        x.grad = torch.zeros_like(x)
    marks = []
    for _ in range(2):
        for _ in range(length * (1 if few_rounds else _TRIAL_ROUNDS // 2)):
            if clock and not few_rounds:
                clock.gradients(lambda: stand_ins[0])
            optimizer.step()
        marks.append([optimizer.bytes_sent, clock.metrics()["simulated_seconds"] if clock else 0])
    rounds = 1 if few_rounds else _TRIAL_ROUNDS // 2
    sent, seconds = ((after - before) / rounds for before, after in zip(*marks, strict=True))
    if few_rounds and clock:
        step = float(clock.compute.max())
        local_steps = steps_for(seconds, step) if local_steps == "auto" else local_steps
        seconds += local_steps * step
    elif local_steps == "auto":
        local_steps = job.round_steps
    sent *= width / short / network.size
    held = _bytes_held(optimizer, stand_ins) * width / short / network.size
    held += 0 if optimizer.traits.exact_mean else 2 * sent  # one is read while the next is filled
    return Costs(local_steps, sent, seconds if clock else None, held)


def forecast(job: Job, config: Config, topology: AnyTopology) -> dict[str, Any]:
    """What each site needs for `config`. `job` is that config's job for one of its agents."""
    costs = round_costs(job, config, topology, config.optimizer.shared.local_steps)
    parameters, agents = list(job.task.module.parameters()), union_of(topology).size
    trained = [p for p in parameters if p.requires_grad]
    share = 1 if config.data_keys.get("files") else agents
    steps = config.train.steps_for(job.task.steps_per_epoch / share)
    rounds = -(-steps // costs.local_steps)
    return {
        "trained_parameters": sum(p.numel() for p in trained),
        "memory_bytes": round(sum(p.nbytes for p in parameters + trained) + costs.held_bytes),
        "local_steps": costs.local_steps,
        "bytes_per_round": round(costs.sent_bytes),
        "bytes_per_run": round(costs.sent_bytes * rounds),
        "seconds": costs.seconds and costs.seconds * steps / costs.local_steps,
    }


def fewer_bytes(job: Job) -> str:
    """The setting that would most shorten the wait for this job's messages."""
    codec = job.config.compression
    if not isinstance(job.optimizer, OuterLoop):
        if job.task.knows_curvature or job.task.has_penalty:
            return "Set compression=quantize." if not codec else "Raise optimizer.local_steps."
        return "Set optimizer=local_adam compression=quantize, which sends far less."
    if not codec:
        return "Set compression=quantize, which sends an eighth of the bytes."
    sparser = "" if codec.name == "sparse" else ", or compression=sparse"
    return f"Set optimizer.local_steps=auto{sparser}."


def _bytes_held(optimizer: Any, parameters: Sequence[Tensor]) -> int:
    """Those of the other tensors that it refers to, through containers and our own objects."""
    seen, pending, sizes = {id(optimizer.network)}, [optimizer], {}
    while pending:
        if id(thing := pending.pop()) in seen:
            continue
        seen.add(id(thing))
        if isinstance(thing, Tensor) and thing.layout == torch.strided:
            sizes[thing.untyped_storage().data_ptr()] = thing.untyped_storage().nbytes()
        elif isinstance(thing, dict | list | tuple) or "torchdec" in type(thing).__module__:
            pending += gc.get_referents(thing)
    return sum(sizes.values()) - sum(p.nbytes for p in parameters)

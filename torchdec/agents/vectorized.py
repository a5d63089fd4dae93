"""The fast way for any module: `vmap`, trusted only as far as the evidence goes.

Every pass is watched. A sequence of operations that has not been seen before is also run for two
agents on their own, and outputs, gradients and buffers must agree.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._torch import checkpoints_wrapped, pytree
from ..network.placement import is_shared
from .attributes import Attributes
from .inputs_and_outputs import map_tensors
from .looped import Inputs
from .randomness import Draws
from .tensors import Slot, slots_of, swapped

_MOST_TRACES = 64  # a model with more than this is not worth trying each time
_UNSEEN_BY_A_TRIAL = ("register_hook", "retain_grad", "register_post_accumulate_grad_hook")
_WRONG_UNDER_VMAP = ("requires_grad", "grad_fn", "is_leaf")  # so a model would skip its hooks


class Unfit(Exception):
    """The module cannot run under vmap, so its agents must take turns."""


class VmapWatch(TorchFunctionMode):
    """Records the operations, and stops at those whose faults under vmap depend on the data."""

    def __init__(self) -> None:
        super().__init__()
        self.trace: list[str] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name == "__get__":  # of a property
            name = getattr(func.__self__, "__name__", name)
        self.trace.append(name)
        if func is nn.functional.embedding and _is_a_plain_lookup(args, kwargs):
            index, table = args  # vmap's own rule would take a bad index to the next agent's rows
            return table.index_select(0, index.flatten()).unflatten(0, index.shape or (1,))[
                () if index.ndim else 0
            ]
        if name in _UNSEEN_BY_A_TRIAL or name in _WRONG_UNDER_VMAP or "embedding" in name:
            raise Unfit
        return func(*args, **kwargs)


def _is_a_plain_lookup(args: Any, options: dict[str, Any]) -> bool:
    others = (value for key, value in options.items() if key != "norm_type")
    return len(args) == 2 and all(value is None or value is False for value in others)


def _refuse(function: Any) -> Any:
    raise Unfit


def run(module: nn.Module, inputs: Inputs, draws: Draws, trusted: set[str]) -> Any:
    """Raises `Unfit`, with the module as it was, unless the result can be trusted."""
    slots, count = slots_of(module), len(draws.agents)
    given: dict[int, Tensor] = {}
    map_tensors(lambda tensor: given.setdefault(id(tensor), tensor), inputs, count)
    held = {id(slot.tensor): slot.tensor for slot in slots if slot.tensor is not None}
    buffers = {
        id(s.tensor): s.tensor.clone() for s in slots if s.is_buffer and s.tensor is not None
    }
    attributes, attempt = Attributes(module), _Pass(module, slots, inputs, draws)
    try:
        with checkpoints_wrapped(_refuse):
            # The model works on copies of its buffers until the pass has been accepted.
            output, trace = attempt.together(held | given | buffers)
            if attributes.changes() or len(slots_of(module)) != len(slots):
                raise Unfit
            if trace not in trusted:
                if len(trusted) >= _MOST_TRACES or not attempt.agrees(held | given):
                    raise Unfit
                trusted.add(trace)
    except Exception as error:  # random numbers, branches on data, ... The loop raises real errors.
        attributes.undo()
        raise Unfit from error
    for key, values in buffers.items():
        held[key].data.copy_(values.detach())
    return output


class _Pass:
    """One call of the module, on any values in place of its tensors, which go by their ids."""

    def __init__(self, module: nn.Module, slots: list[Slot], inputs: Inputs, draws: Draws) -> None:
        self._module, self._slots, self._inputs, self._draws = module, slots, inputs, draws
        self._count = len(draws.agents)

    def alone(self, agent: Any, values: dict[int, Tensor]) -> Any:
        args, kwargs = map_tensors(lambda tensor: values[id(tensor)], self._inputs, self._count)
        self._draws.go_to((agent, self._draws.position()[1], 0))
        placed = [values.get(id(slot.tensor)) for slot in self._slots]
        with swapped(self._slots, left := list(placed)):
            output = self._module(*args, **kwargs)
        if any(before is not after for before, after in zip(placed, left, strict=True)):
            raise Unfit  # it rebound a buffer
        return output

    def together(self, values: dict[int, Tensor]) -> tuple[Any, str]:
        shared = {key: t[0] for key, t in values.items() if is_shared(t) and not t.requires_grad}
        own, watch = {key: t for key, t in values.items() if key not in shared}, VmapWatch()

        def call(agent: Tensor, own: dict[int, Tensor]) -> Any:
            with watch:
                return self.alone(agent, own | shared)

        output = torch.vmap(call)(torch.arange(self._count), own)
        return output, " ".join([str(torch.is_grad_enabled()), *watch.trace])

    def agrees(self, values: dict[int, Tensor]) -> bool:
        agents = [0, self._count - 1]
        buffers = {id(slot.tensor) for slot in self._slots if slot.is_buffer}

        def fresh(key: int, tensor: Tensor) -> Tensor:
            own = tensor.detach().clone() if key in buffers else tensor.detach()
            return own.requires_grad_(tensor.requires_grad)

        stacked = {key: fresh(key, tensor) for key, tensor in values.items()}
        outputs = pytree.tree_leaves(self.together(stacked)[0])
        ours = _evidence([output[agents] for output in outputs], stacked)
        apart = {key: fresh(key, tensor[agents]) for key, tensor in values.items()}
        rows = [{key: t[row] for key, t in apart.items()} for row in range(2)]
        each = [pytree.tree_leaves(self.alone(*pair)) for pair in zip(agents, rows, strict=True)]
        theirs = _evidence([torch.stack(pair) for pair in zip(*each, strict=True)], apart)
        ours = [t if place < len(outputs) else t[agents] for place, t in enumerate(ours)]
        ours += [stacked[key][agents] for key in buffers & values.keys()]
        theirs += [apart[key] for key in buffers & values.keys()]
        return all(map(_are_close, ours, theirs))


def _evidence(outputs: list[Tensor], values: dict[int, Tensor]) -> list[Tensor]:
    """The outputs, and the gradients of an uneven sum of them."""
    trained = [tensor for tensor in values.values() if tensor.requires_grad]
    sums = [
        (out * torch.arange(1, out.numel() + 1, device=out.device).sin().view(out.shape)).sum()
        for out in outputs
        if out.requires_grad
    ]
    if not sums:
        return outputs
    return [*outputs, *torch.autograd.grad(sums, trained, materialize_grads=True)]


def _are_close(ours: Tensor, theirs: Tensor) -> bool:
    if ours.shape != theirs.shape or not ours.is_floating_point() or not ours.numel():
        return torch.equal(ours, theirs)
    low = torch.is_autocast_enabled(ours.device.type)
    slack = torch.finfo(torch.bfloat16 if low else ours.dtype).eps ** 0.5
    size = float(theirs.detach().nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(ours, theirs, rtol=0, atol=slack * (size + slack), equal_nan=True)

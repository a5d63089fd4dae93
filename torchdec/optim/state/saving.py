"""An optimizer's `state_dict`, and loading one.

torch's own loader casts state to each parameter's dtype, checks no shapes and copies nothing.
"""

import contextlib
import contextvars
import copy
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.optim import Optimizer

from ...errors import InputError
from ...network import Cause, Network
from ...network.multi_rank_agents import is_sharded, shard_number
from ...network.placement import is_shared, name_agents
from ...topology.varying import fingerprint
from .parameters import is_own, own_shape
from .progress import Progress

FORMAT = 1

# What a group holds only once steps have been taken.
RUNNING = ("momentum_gains", "steps_taken", "recent_lr", "census_weight", "round", "averaged")
_WHOLE = "whole state"
_NOT_BY_ENTRY = ("step", "eta", "mu", "mu_product", "row_var", "col_var")  # of local optimizers


_copies = contextvars.ContextVar("copies", default=True)


@contextlib.contextmanager
def without_copies() -> Iterator[None]:
    """For state that is written to a file at once, and so may share its tensors' memory."""
    token = _copies.set(False)
    try:
        yield
    finally:
        _copies.reset(token)


def plain(value: Any) -> Any:
    """A copy made of tensors and plain Python values, which `torch.load` accepts by default."""
    if torch.is_tensor(value) and is_shared(value):
        return plain(value[:1]).expand(value.shape)
    if torch.is_tensor(value) and not _copies.get() and _is_alone_in_memory(value):
        return value.detach()
    if torch.is_tensor(value):
        return value.detach().clone(memory_format=torch.contiguous_format)
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, dict):
        items = {plain(key): plain(item) for key, item in value.items()}
        return Counter(items) if isinstance(value, Counter) else items  # as in MultiStepLR
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(plain(item) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def complete(
    optimizer: Optimizer, network: Network, progress: Progress, saved: dict[str, Any]
) -> dict[str, Any]:
    """Turn torch's `state_dict` into a snapshot with what belongs to no one parameter."""
    for group in saved["param_groups"]:
        del group["prox"]  # code, not state
    if not _copies.get():
        _share_with_parameters(optimizer, saved["state"])
    local = network.local
    saved["torchdec"] = {
        "format": FORMAT,
        "method": type(optimizer).__name__,
        "agents": [local.start, local.stop],
        "size": network.size,
        "graph": fingerprint(network.topology),
        "steps": progress.steps,
        "bytes_sent": progress.traffic.total,
        "per_agent": progress.numbers,
    }
    saved = (
        plain(saved) if _copies.get() else plain(saved | {"state": 0}) | {"state": saved["state"]}
    )
    groups, header = saved["param_groups"], saved["torchdec"]
    states = [saved["state"].get(index, {}) for group in groups for index in group["params"]]
    # torch's distributed checkpoint loads only the keys that the loading optimizer has, but
    # takes a tuple as one value. This one shares its memory with the rest.
    whole = (states, [dict(group) for group in groups], header)
    groups[0]["torchdec"] = header | {_whole_key(optimizer): whole}  # tools keep no other keys
    return saved


def _whole_key(optimizer: Optimizer) -> str:
    """Ranks that share one agent's parameters each keep their own part of its state."""
    shard = shard_number(p for group in optimizer.param_groups for p in group["params"])
    return _WHOLE if shard is None else f"{_WHOLE} of shard {shard}"


def _reassembled(optimizer: Optimizer, network: Network, saved: dict[str, Any]) -> dict[str, Any]:
    """`saved`, with all that a tool which loaded it key by key has dropped."""
    name, key = type(optimizer).__name__, _whole_key(optimizer)
    loaded = saved["param_groups"][0].get("torchdec") or {}
    if key not in loaded:
        for other in (own for own in loaded if own.startswith(_WHOLE)):
            raise InputError(
                f"This is the {other}, but this rank needs the {key}. Each rank must load what it "
                "saved, with the model sharded as it was."
            )
        return saved
    states, groups, header = loaded[key]
    if header["per_agent"] is loaded["per_agent"]:  # it has stayed in one piece
        return saved
    # Of a key that several ranks have saved, the tool keeps one value, and so it does of weights.
    with network.ranks.on_its_own(), network.ranks.together(Cause.CHECKPOINT):
        _check_header(name, network, header)
    if len(groups) != len(saved["param_groups"]):
        return {"state": dict(enumerate(states)), "param_groups": groups, "torchdec": header}
    groups = [
        whole | own | {k: v for k, v in whole.items() if k in ("params", "state_lr", *RUNNING)}
        for whole, own in zip(groups, saved["param_groups"], strict=True)
    ]
    return {"state": dict(enumerate(states)), "param_groups": groups, "torchdec": header}


def _share_with_parameters(optimizer: Optimizer, state: dict[int, Any]) -> None:
    """Let state that equals the parameters be those, so that one file holds it only once."""
    parameters = (p.detach() for group in optimizer.param_groups for p in group["params"])
    for index, parameter in enumerate(parameters):
        own = state[index] = dict(state.get(index, {}))
        for name in own.keys() & {"x", "anchor"} if _is_alone_in_memory(parameter) else ():
            alike = (own[name].dtype, own[name].numel()) == (parameter.dtype, parameter.numel())
            if alike and torch.equal(own[name], view := parameter.view(own[name].shape)):
                own[name] = view


def _is_alone_in_memory(tensor: torch.Tensor) -> bool:
    """A file that holds a tensor holds all of its storage."""
    is_plain = not is_sharded(tensor) and tensor.layout == torch.strided and tensor.is_contiguous()
    return is_plain and tensor.untyped_storage().nbytes() == tensor.nbytes


def restore(
    optimizer: Optimizer, network: Network, progress: Progress, saved: dict[str, Any]
) -> None:
    """Load `saved`, or raise and change nothing."""
    saved = _reassembled(optimizer, network, saved)
    header = saved.get("torchdec") or saved["param_groups"][0].get("torchdec")
    _check_header(type(optimizer).__name__, network, header)
    assert header is not None
    has_run = any(key in group for group in saved["param_groups"] for key in RUNNING)
    if header["steps"] and not (has_run or any(saved["state"].values())):
        raise InputError(
            f"The state is that of step {header['steps']}, but holds none of what those steps "
            "left, since its loader dropped the keys that a new optimizer lacks. Read the "
            "checkpoint whole, as torch's dcp_to_torch_save does."
        )
    sizes = [len(group["params"]) for group in optimizer.param_groups]
    saved_sizes = [len(group["params"]) for group in saved["param_groups"]]
    if sizes != saved_sizes:
        raise InputError(
            f"The saved state has groups of {saved_sizes} parameters, but this optimizer has "
            f"{sizes}. Build it with the model and groups that were saved."
        )
    kinds = [list(map(is_own, own)) for own in (saved["param_groups"], optimizer.param_groups)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f'The saved groups have "personal" {kinds[0]}, but this optimizer\'s have {kinds[1]}. '
            "Build it with the groups that were saved."
        )
    indices = [index for group in saved["param_groups"] for index in group["params"]]
    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    state: defaultdict[torch.Tensor, Any] = defaultdict(dict)
    for index, parameter in zip(indices, parameters, strict=True):
        own = saved["state"].get(index, {})
        expected = [len(network.local), *own_shape(parameter)]
        if "x" in own and list(own["x"].shape) != expected:
            _refuse_shape(index, "x", own["x"], expected)
        for name, value in {**own, **own.get("local", {})}.items():
            if getattr(value, "ndim", 0) and name not in _NOT_BY_ENTRY:
                shape = list(value.shape)
                if shape[:1] + shape[len(shape) - len(expected) + 1 :] != expected:
                    _refuse_shape(index, name, value, expected)
        state[parameter] = plain(own)
    for group, saved_group in zip(optimizer.param_groups, saved["param_groups"], strict=True):
        settings = {
            key: value for key, value in saved_group.items() if key not in ("params", "torchdec")
        }
        for key in ("state_lr", *RUNNING):
            group.pop(key, None)
        group.update(copy.deepcopy(settings))
    optimizer.state = state
    progress.steps = header["steps"]
    progress.traffic.total = header["bytes_sent"]
    progress.numbers = {k: v.cpu().numpy().copy() for k, v in header["per_agent"].items()}


def _check_header(name: str, network: Network, header: dict[str, Any] | None) -> None:
    local = network.local
    if header is None:
        raise InputError(
            f"This state was not saved by a torchdec optimizer, so {name} cannot continue from it. "
            "Load the model's weights alone."
        )
    if header["format"] > FORMAT:
        raise InputError(
            f"The optimizer state has format {header['format']}, and this torchdec reads up to "
            f"{FORMAT}. Upgrade torchdec."
        )
    if header["method"] != name:
        raise InputError(f"The state was saved by {header['method']}, not {name}. Use that method.")
    if header["graph"] != (graph := fingerprint(network.topology)):
        raise InputError(
            f"The state was saved on {header['graph'][:80]}, and does not fit {graph[:80]}. "
            "Use that graph, or load the model's weights alone."
        )
    if header["agents"] != [local.start, local.stop] or header["size"] != network.size:
        raise InputError(
            f"The state belongs to {name_agents(range(*header['agents']))} of {header['size']}, "
            f"but this process hosts {name_agents(local)} of {network.size}. Each rank "
            "must save and load its own weights and state, and torch's checkpoint keeps "
            "only one rank's under each name. Use td.save_checkpoint and td.load_checkpoint."
        )


def _refuse_shape(index: int, name: str, value: torch.Tensor, expected: list[int]) -> None:
    raise InputError(
        f"The saved {name} of parameter {index} has shape {list(value.shape)}, but {expected} is "
        "needed. Build the optimizer with the model that was saved."
    )

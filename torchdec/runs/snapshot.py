"""The state of a block of agents, in a form that can be cut up and joined for another placement."""

import functools
import random
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._torch import uncompiled
from ..agents import Agents
from ..agents.tensors import tensors_of
from ..errors import InputError
from ..network.multi_rank_agents import local
from ..network.placement import copy_rows, is_shared, is_stacked
from ..optim import DecentralizedOptimizer
from ..optim.state import plain

State = dict[str, Any]


class AgentRows(dict[str, Any]):
    """Arrays with a row per local agent. Loading fills it with those that the checkpoint has."""


def capture(thing: Any, count: int) -> State:
    """`rows` holds the tensors with a row per agent, and `rest` what is one per process."""
    if isinstance(thing, DecentralizedOptimizer):
        saved = thing.state_dict()
        del saved["param_groups"][0]["torchdec"]
        rows = {"state": saved.pop("state"), "per_agent": saved["torchdec"].pop("per_agent")}
        return {"rows": rows, "rest": saved}
    if isinstance(thing, AgentRows):
        return {"rows": plain(thing), "rest": {}}
    if _holds_tensors(thing):
        tensors, rest = _tensors_of(thing, count)
        return {"rows": plain(tensors), "rest": plain(rest)}
    return {"rows": {}, "rest": plain(thing if isinstance(thing, dict) else thing.state_dict())}


def restorer(name: str, thing: Any, state: State, agents: range) -> Callable[[], None]:
    """Check that `state` fits `thing`, and return what puts it there."""
    rows, rest = state["rows"], state["rest"]
    if isinstance(thing, DecentralizedOptimizer):
        header = rest["torchdec"] | {"agents": [agents.start, agents.stop]}
        saved = {"state": rows["state"], "torchdec": header | {"per_agent": rows["per_agent"]}}
        return functools.partial(thing.load_state_dict, rest | saved)
    if isinstance(thing, AgentRows):
        return functools.partial(thing.update, rows)
    if not _holds_tensors(thing):
        return functools.partial(
            thing.update if isinstance(thing, dict) else thing.load_state_dict, rest
        )
    tensors, _ = _tensors_of(thing, len(agents))
    for key in [*tensors, *rows]:
        forms = [
            f"{list(s[key].shape[1:])} {s[key].dtype}" if key in s else "absent"
            for s in (rows, tensors)
        ]
        if forms[0] != forms[1]:
            raise InputError(
                f"In the checkpoint, {key} of the {name} is {forms[0]}, but here it is {forms[1]}. "
                "Build the model that was saved."
            )

    def restore() -> None:
        for key, tensor in tensors.items():
            if is_stacked(tensor):
                copy_rows(tensor, rows[key])
            elif is_shared(tensor):  # a plain buffer beside stacked parameters
                tensor[0].copy_(rows[key][0])
            else:
                tensor.detach().copy_(rows[key])
        if rest:
            _plain_module(thing).load_state_dict(rest, strict=False)

    return restore


def join(states: list[Any], start: int, stop: int) -> Any:
    """Rows `start` to `stop` of consecutive blocks of rows."""
    first = states[0]
    if torch.is_tensor(first) and first.ndim:
        return (torch.cat(states) if len(states) > 1 else first)[start:stop]
    if isinstance(first, dict):
        return {key: join([state[key] for state in states], start, stop) for key in first}
    return first


def random_state() -> State:
    gpu = torch.cuda.get_rng_state() if torch.cuda.is_initialized() else None
    states = {"python": random.getstate(), "numpy": np.random.get_state(legacy=False)}
    states["numpy"]["state"]["key"] = states["numpy"]["state"]["key"].tolist()  # type: ignore[index]
    return states | {"torch": torch.get_rng_state(), "cuda": gpu}


def set_random_state(state: State) -> None:
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    torch.set_rng_state(state["torch"])
    if state["cuda"] is not None and torch.cuda.is_available():
        torch.cuda.set_rng_state(state["cuda"])


def _holds_tensors(thing: Any) -> bool:
    if isinstance(thing, list | tuple) and all(map(torch.is_tensor, thing)):
        return True
    if not (isinstance(thing, dict | Tensor) or hasattr(thing, "load_state_dict")):
        raise InputError(
            f"A checkpoint cannot fill in a {type(thing).__name__} when it loads. Put plain values "
            "in a dict, as in progress={'epoch': 3}."
        )
    return isinstance(thing, nn.Module | Tensor)


def _plain_module(model: nn.Module) -> nn.Module:
    model = uncompiled(model)
    return model.module if isinstance(model, Agents) else model


def _tensors_of(thing: Any, count: int) -> tuple[dict[str, Tensor], State]:
    """Views with a row per local agent, and a module's other state."""
    stacked: set[int] = set()
    if isinstance(thing, nn.Module):
        inner = (layer for layer in thing.modules() if isinstance(layer, Agents))
        stacked = {id(tensor) for agents in inner for tensor in tensors_of(agents).values()}
        named = _plain_module(thing).state_dict(keep_vars=True)
    else:
        named = {str(k): t for k, t in enumerate([thing] if torch.is_tensor(thing) else thing)}
    rest = {key: value for key, value in named.items() if key.endswith("_extra_state")}
    tensors = {
        key: t
        if id(t) in stacked or is_stacked(t)
        else local(t).detach().expand(count, *local(t).shape)
        for key, t in named.items()
        if key not in rest
    }
    return tensors, rest

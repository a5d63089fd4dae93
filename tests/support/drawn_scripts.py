"""Scripts that are drawn from a seed: a method, its options, and what the script does to it."""

import functools
import io
import pickle
import tempfile

import numpy as np
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torchdec as td
from torchdec import optim
from torchdec.network.exchange import Compression
from torchdec.optim.few_rounds import OuterLoop
from torchdec.optim.tuning import METHODS
from torchdec.optim.tuning.suitability import suits
from torchdec.topology.varying import rounds_of

CODECS = {
    optim.Quantize: [(4,), (8,), (16,), (3,)],
    optim.Sparse: [(0.5,)],
    optim.TopK: [(0.5,)],
    optim.RandomK: [(0.5,)],
}
assert set(CODECS) == {
    own for own in vars(optim).values() if isinstance(own, type) and issubclass(own, Compression)
}
# Each method comes once with each codec that it takes, and as often with none.
CASES = [
    (method, codec)
    for method in METHODS.values()
    for codec in ([*CODECS, *[None] * len(CODECS)] if method.traits.compression else [None] * 2)
]
CASES = [CASES[k] for k in np.random.default_rng(0).permutation(len(CASES))]
INEXACT = "DGD DISTA RowStochasticDGD SubgradientPush WeightBalancing DDSD DDPS RelaySGD"
INEXACT = [*INEXACT.split(), "RobustGossip", "DiLoCo"]
GRAPHS = [
    td.topology.ring(3, directed=True),
    td.topology.line(3),
    td.topology.complete(4),
    td.topology.random(4, 8, directed=True, seed=3).with_weights("out_degree"),
    td.topology.one_peer_exponential(4),
    td.topology.random_matchings(4),
    td.topology.failing_links(td.topology.complete(3), 0.2),
    td.topology.lossy(td.topology.complete(3), 0.2),
]
SHAPES = [(3,), (2, 3), (), (2,)]  # the last is for a group that is added later
RELOADS = ("state_dict", "pickle", "checkpoint", "torch_checkpoint")
ACTIONS = (*["step"] * 4, "skip", "overflow", "lr", "momentum", "edit", "load", "freeze", "add")


class Script:
    """Agent i's loss is `Σ h_i (x − t_i)² / 2`, so the optimum has a closed form."""

    def __init__(self, seed, reloads=RELOADS):
        rng = self.rng = np.random.default_rng([seed, 43])
        self.method, codec = CASES[seed % len(CASES)]
        name, traits = self.method.__name__, self.method.traits
        graphs = [own for own in GRAPHS if suits(self.method, own)]
        graphs = [own for own in graphs if not codec or isinstance(own, td.Topology)]
        self.graph = self.pick([td.topology.ring(1)] if rng.random() < 0.3 else graphs)
        self.options, size = {}, self.graph.size
        if name == "RobustGossip":
            self.graph = td.topology.complete(size := 7) if size > 1 else self.graph
            self.options["tolerate"] = 1
        if codec:
            self.options["compression"] = codec(*self.pick(CODECS[codec]))
        self._draw_options(name, traits)
        self.has_momentum = not (
            traits.adaptive or traits.accelerated or "local_optimizer" in self.options
        )
        is_exact = name not in INEXACT and (name == "AllReduce" or not self.has_local_adam)
        rows = size if is_exact else 1
        self.h, self.t = (
            [torch.tensor(draw((rows, *own))).expand(size, *own) for own in SHAPES]
            for draw in (functools.partial(rng.uniform, 0.5, 1), rng.standard_normal)
        )
        self.dtype = self.pick([*[torch.float64] * 6, torch.float32, torch.bfloat16])
        self.is_transposed, self.has_personal = rng.random(2) < 0.2
        self.has_personal &= traits.uses_gradient and not self.l1 and name != "OPAPC"
        self.starts = [self.values(k) for k in range(len(SHAPES))]
        kinds = ACTIONS
        if rounds_of(self.graph).message_loss:  # these are refused there
            kinds = [kind for kind in kinds if kind not in ("freeze", "add")]
        self.actions = [self._action(self.pick([*kinds, *RELOADS])) for _ in range(24)]
        self.actions = [own for own in self.actions if own[0] in (*kinds, *reloads)]

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def values(self, k):
        """Alike at all agents in half of the draws."""
        rows = self.pick([1, self.graph.size])
        drawn = torch.tensor(self.rng.standard_normal((rows, *SHAPES[k])))
        return drawn.expand(self.graph.size, *SHAPES[k])

    def _draw_options(self, name, traits):
        options, pick, self.l1 = self.options, self.pick, 0
        if traits.local_steps:
            options["local_steps"] = pick([1, 2, 3])
        if name in ("NIDS", "Adam"):
            options["rounds"] = pick([1, 1, 2])
        if name == "AllReduce":
            options["rounds"] = pick([1, "auto"])
        if name in ("PGExtraPush", "PGEXTRA") and "compression" not in options:
            options["round_momentum"] = pick([0, 0.2])
        if name in ("NIDS", "PGExtraPush", "ADDOPT", "AllReduce", "Adam", "LocalAdam"):
            options["max_grad_norm"] = pick([None, None, 2.0])
        if name == "OPAPC":
            options["strong_convexity"] = 0.5
        if not traits.adaptive and traits.uses_gradient:
            options["weight_decay"] = pick([0, 0.1])
        if name == "DiLoCo" or (name in ("AllReduce", "NIDS", "DGD") and pick([True, False])):
            kinds = [torch.optim.Adam, functools.partial(torch.optim.SGD, momentum=0.3)]
            options["local_optimizer"] = pick(kinds)
            if name == "NIDS":  # the docs say that it then moves the optimum
                options["max_grad_norm"] = None
        self.has_local_adam = options.get("local_optimizer") is torch.optim.Adam
        self.is_adaptive = traits.adaptive or self.has_local_adam
        if traits.prox != "none" and name not in INEXACT and "local_optimizer" not in options:
            self.l1 = pick([0, 0.1])
        if self.is_adaptive or "local_optimizer" in options or name in ("RelaySGD", "RobustGossip"):
            self.lr = 0.05
        else:
            self.lr = optim.auto_lr(self.method, self.graph, 1.0, **options) / 2

    def _action(self, kind):
        k = int(self.rng.integers(len(SHAPES)))
        drawn = {
            "step": int(self.rng.integers(1, 5)),
            "skip": k,
            "lr": (self.pick([0, -1]), self.pick([0, 0.001, 0.3, 1])),
            "momentum": (self.pick([0, -1]), self.pick([0, 0.2, 0.4])),
            "edit": (k, self.values(k), self.pick(["data", "in place", "rebind"])),
            "load": [self.values(own) for own in range(len(SHAPES))],
            "freeze": k,
        }
        return kind, drawn.get(kind)

    def is_personal(self, k):
        return self.has_personal and k == 2

    def optimum(self, k):
        pull, curvature = self.h[k] * self.t[k], self.h[k]
        if not self.is_personal(k):
            pull, curvature = pull.mean(0), curvature.mean(0)
        shrunk = pull - pull.clamp(-self.l1, self.l1)
        return shrunk / (curvature + self.options.get("weight_decay", 0))

    def torch_optimizer(self):
        """What the docs say that the method is with one agent, if they say so."""
        name, traits = self.method.__name__, self.method.traits
        is_packed = traits.exact_mean and "compression" in self.options
        is_other = name in ("DISTA", "OPAPC", "DiLoCo") or not traits.uses_gradient
        is_changed = (
            self.l1 or self.options.get("max_grad_norm") or self.options.get("round_momentum")
        )
        if (
            self.graph.size > 1
            or self.dtype != torch.float64
            or is_changed
            or is_packed
            or is_other
        ):
            return None
        if traits.adaptive:
            betas = (0.9, 0.99 if name == "LocalAdam" else 0.999)
            return functools.partial(torch.optim.AdamW, betas=betas, weight_decay=0)
        build = self.options.get("local_optimizer", torch.optim.SGD)
        return functools.partial(build, weight_decay=self.options["weight_decay"])

    def __repr__(self):
        actions = [kind if kind in ("edit", "load") else (kind, own) for kind, own in self.actions]
        more = f"l1={self.l1} {self.dtype} personal={self.has_personal}"
        return f"{self.method.__name__} {self.options} {more} on {self.graph}: {actions}"


class Player:
    """Does what a script says, with our optimizer or with the one that `build` makes."""

    def __init__(self, script, build=None, device="cpu", **options):
        self.script, self.build, self.options = script, build, script.options | options
        self.network, self.like = td.Network(script.graph, timeout=60), (device, script.dtype)
        self.h, self.t = (list(map(self.own, each)) for each in (script.h, script.t))
        self.count, self.stepped = len(SHAPES) - 1, 0  # the optimizer's parameters, and those used
        self.model, self.optimizer = self.new(list(map(self.own, script.starts)))

    def own(self, rows):
        return rows[self.network.local].to(self.like[1]).to(self.like[0])

    def new(self, values):
        model, script = nn.ParameterList(map(self.network.parameter, values)), self.script
        groups = [{"params": list(model)[:2]}, *({"params": [p]} for p in model[2 : self.count])]
        if script.is_transposed:
            model[1].data = model[1].data.mT.contiguous().mT
        if self.build:
            return model, self.build(groups, lr=script.lr)
        groups[1]["personal"] = bool(script.has_personal)
        prox = td.prox.L1(script.l1) if script.l1 else None
        return model, script.method(groups, self.network, script.lr, prox=prox, **self.options)

    @property
    def x(self):
        return [parameter.detach() for parameter in self.model[: self.count]]

    def play(self, actions):
        for kind, drawn in actions:
            if kind in RELOADS:
                self.reload(kind)
            else:
                getattr(self, kind)(*[drawn] * (drawn is not None))
            self.stepped = self.count if kind in ("step", "skip") else self.stepped
        return self

    def set_gradients(self):
        for parameter, h, t in zip(self.model, self.h, self.t, strict=True):
            parameter.grad = h * (parameter.detach() - t) if parameter.requires_grad else None

    def step(self, count=1):
        for _ in range(count):
            self.set_gradients()
            self.optimizer.step()

    def skip(self, k):
        self.set_gradients()
        if self.model[k].requires_grad:  # the docs say that a missing gradient counts as zero
            self.model[k].grad = torch.zeros_like(self.model[k]) if self.build else None
        self.optimizer.step()

    def overflow(self):
        scaler = torch.amp.GradScaler("cpu")
        self.optimizer.zero_grad()
        scaler.scale(sum(p.sum() for p in self.model if p.requires_grad) * torch.inf).backward()
        scaler.step(self.optimizer)

    def lr(self, drawn):
        self.optimizer.param_groups[drawn[0]]["lr"] = drawn[1] * self.script.lr

    def momentum(self, drawn):
        if self.script.has_momentum:
            self.optimizer.param_groups[drawn[0]]["momentum"] = drawn[1]

    def edit(self, drawn):
        k, values, how = drawn
        if not self.model[k].requires_grad:  # nothing would bring unlike values together again
            values = values[:1].expand_as(values)
        if how == "rebind":
            self.model[k].data = self.own(values).clone()
        else:
            (self.model[k].data if how == "data" else self.model[k].detach()).copy_(
                self.own(values)
            )

    def load(self, values):
        for k, own in enumerate(values):
            self.edit((k, own, "in place"))

    def freeze(self, k):
        """Or unfreeze. One parameter always trains, and one that has not yet is left alone."""
        others = [p for place, p in enumerate(self.model[: self.count]) if place != k]
        if any(p.requires_grad for p in others) and k < self.stepped:
            self.model[k].requires_grad_(not self.model[k].requires_grad)
            self.model[k].grad = None

    def add(self):
        if self.count < len(SHAPES):
            self.optimizer.add_param_group({"params": [self.model[self.count]]})
            self.count += 1

    def reload(self, how):
        """Go on with a new model and optimizer, which have only what was saved."""
        if how == "pickle":
            self.model, self.optimizer = pickle.loads(pickle.dumps((self.model, self.optimizer)))
            self.network = self.optimizer.network
            return
        old = self.model, self.optimizer
        self.model, self.optimizer = new = self.new([torch.zeros_like(p) for p in self.model])
        for parameter, earlier in zip(self.model, old[0], strict=True):
            parameter.requires_grad_(earlier.requires_grad)
        with tempfile.TemporaryDirectory() as folder:
            if how == "state_dict":
                torch.save([own.state_dict() for own in old], file := io.BytesIO())
                for thing, state in zip(new, torch.load(io.BytesIO(file.getvalue())), strict=True):
                    thing.load_state_dict(state)
            elif how == "checkpoint":
                td.save_checkpoint(folder, 1, *old)
                td.load_checkpoint(folder, *new)
            else:
                through_torch_checkpoint(folder, old, new)

    def corrections(self):
        """All agents' rows of all that the method needs to sum to zero."""
        for parameter in self.model[: self.count]:
            state = self.optimizer.state[parameter]
            found = [state[name] for name in ("correction", "dual") if name in state]
            if "tracker" in state and "tracker_sum" not in state:
                found.append(state["tracker"] - state["last_gradient"])
            yield from map(self.network.gather, found)

    def settle(self):
        """Train on with no more surprises. Returns the largest error, and the bound on it."""
        script, groups = self.script, self.optimizer.param_groups
        trained = [k for k in range(self.count) if self.model[k].requires_grad]
        optima = {k: script.optimum(k) for k in trained}
        bound, factor = (1e-2, 1.0) if script.is_adaptive else (1e-6, 1.0)
        for _ in range(4000):
            for group in groups:
                group["lr"] = script.lr * factor
            self.step(50)
            if isinstance(self.optimizer, OuterLoop):
                self.optimizer.finish_round()
            errors = [(self.x[k] - optimum).abs().max() for k, optimum in optima.items()]
            errors = errors if script.method.traits.uses_gradient else []
            errors += [
                (x - x[0]).abs().max() for k, x in enumerate(self.x) if not script.is_personal(k)
            ]
            if not (error := float(torch.stack(errors).max())) > bound:
                break
            # Adam's kind hovers at a constant step. Clipped, it may first have a long way to go.
            if script.is_adaptive and (error < 0.5 or not script.options.get("max_grad_norm")):
                factor = max(factor * 0.9, 0.01)
        return error, bound


def through_torch_checkpoint(folder, old, new, **options):
    """Each is a model and its optimizer."""
    names = ("model_state_dict", "optim_state_dict")
    dcp.save(dict(zip(names, get_state_dict(*old, **options), strict=True)), checkpoint_id=folder)
    states = dict(zip(names, get_state_dict(*new, **options), strict=True))
    dcp.load(states, checkpoint_id=folder)
    set_state_dict(*new, **states, **options)

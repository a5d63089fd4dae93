"""Each site's model of its own rows alone, which tells it whether joining was worth it."""

import warnings
from typing import Any

import torch
from torch import nn

from ...agents import Agents, consensus_model
from ...errors import InputError
from ...network.network import Simulation
from ...topology import ring
from ..feature import Feature
from ..job import Job
from ..tasks import ModelTask
from ..tasks.scorer import outputs_of
from .newton import newton


class Alone(Feature):
    """It is fitted as the joint model was, from the same start, once that has finished."""

    def __init__(self, job: Job, task: ModelTask, by_newton: bool) -> None:
        if task.data.test_owners is None or not task.data.test_rows:
            raise InputError(
                "train.alone scores each site on test rows of its own. Give data.files or "
                "data.agent_column, with data.test_fraction above 0 or data.test_files."
            )
        self._job, self._task, self._by_newton = job, task, by_newton

    def summary(self) -> dict[str, Any]:
        task, fit = self._task, self._solve if self._by_newton else self._train
        models = [fit(place) for place in range(len(task.network.local))]
        trains = dict(zip(task.scorer.names, task.data.sizes.tolist(), strict=True))
        return {
            "sites": [
                {
                    "alone": {k: v for k, v in own.items() if k not in ("name", "test_rows")}
                    if trains[own["name"]]
                    else None
                }
                for own in task.scorer.scores_of_own_models(models)
            ]
        }

    def _solve(self, place: int) -> nn.Module:
        task, rows = self._task, self._task.data.shards(self._task.network.local)[place]
        model: Any = consensus_model(task.first_model, Simulation(ring(1)))
        if len(rows):
            x, y = (own[0].cpu() for own in task.examples(task.data.train, rows[None]))
            x = nn.functional.pad(x, (int(model.bias is not None), 0), value=1)
            start = torch.cat([own.detach().flatten() for own in [*model.parameters()][::-1]])
            events = task.target.events(y)
            if task.target.couples_rows and events is not None and not events.any():
                return model
            found = newton([(x, y)], task.target, start.cpu().numpy(), lambda own: own)
            nn.utils.vector_to_parameters(
                torch.from_numpy(found.estimates).to(start), [*model.parameters()][::-1]
            )
        return model

    def _train(self, place: int) -> nn.Module:
        job, task, network = self._job, self._task, Simulation(ring(1))
        model = Agents(task.first_model, network)
        own = dict(zip(task.parameters, model.parameters(), strict=True))
        kept = ("prox", "weight_decay", "entry_steps", "personal")
        groups = [
            {key: group[key] for key in kept if key in group}
            | {"params": [own[p] for p in group["params"]]}
            for group in job.optimizer.param_groups
        ]
        options: Any = job.options | {"compression": None}
        with warnings.catch_warnings(action="ignore"):
            optimizer = type(job.optimizer)(groups, network, job.lr, **options)
        optimizer.max_grad_norm = job.optimizer.max_grad_norm
        shares = job.tuning.agent_steps
        lr = job.lr * (1 if shares is None else float(shares[task.network.local[place]]))
        for step in range(job.step * bool(task.data.sizes[task.network.local[place]])):
            rows, weights = (part[place, None] for part in task.batches.at(step))
            x, y = task.examples(task.data.train, rows)
            optimizer.zero_grad()
            losses = task.target.losses(outputs_of(model, x), y[0])
            losses.backward(weights[0].to(losses.dtype))
            for group in optimizer.param_groups:
                group["lr"] = job.scheduled(lr, step, job.steps)
            optimizer.step()
        return consensus_model(model, network)

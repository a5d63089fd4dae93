"""Marks the layers of `model.personal`, and loads and writes each site's own model."""

import fnmatch
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..._checks import listing
from ...agents.tensors import unsent_names, unsent_tensors
from ...errors import InputError
from ...network import Cause
from ...network.placement import is_sent, mark_unsent
from ...runs.folder import RunFolder
from ...runs.model_files import save_weights, site_folder, sites_in
from ..feature import Feature, Plan, SetUp
from ..job import Job
from ..tasks import ModelTask
from ..tasks.earlier_model import loading, weights_path
from .scorer import PersonalScorer, as_agent


class PersonalPlan(Plan):
    def prepare(self, set_up: SetUp) -> None:
        if patterns := set_up.config.model and set_up.config.model.shared.personal:
            set_up.parts.mark_model = lambda model: mark_layers(model, patterns)
            set_up.parts.scorer = PersonalScorer
        if set_up.config.model and set_up.config.model.shared.site_intercepts:
            if set_up.config.loss and set_up.config.loss.name == "cox":
                raise InputError(
                    "Under cox, each site has its own baseline. Unset site_intercepts."
                )
            set_up.parts.mark_model, set_up.parts.scorer = _mark_bias, PersonalScorer

    def features(self, job: Job) -> list[Feature]:
        return [] if job.task.has_one_model else [SiteModels(job)]


class SiteModels(Feature):
    def __init__(self, job: Job) -> None:
        """Each local agent takes any personal layers of its name beside `model.start_from`."""
        assert isinstance(job.task, ModelTask)
        self._task = job.task
        self._names = [self._task.scorer.names[agent] for agent in job.network.local]
        path, layers = weights_path(job.config), unsent_tensors(self._task.module.module)
        with job.network.ranks.together(Cause.MODEL), torch.no_grad():
            for place, name in enumerate(self._names):
                if path and (own := site_folder(path.parent, name) / "model.pt").exists():
                    with loading(own) as weights:
                        for key, stacked in layers.items():
                            stacked[place] = weights[key]

    def write_models(self, mean: nn.Module, folder: RunFolder) -> dict[str, Tensor] | None:
        """In a folder of several sites, one site's personal layers must not pass for all's."""
        with folder.writing():
            for place, name in enumerate(self._names):
                own = as_agent(mean, self._task.module, place)
                save_weights(own.state_dict(), site_folder(folder.path, name))
                self._task.export(own, site_folder(folder.path, name))
        if len(sites_in(folder.path)) < 2:
            return None
        personal = unsent_names(self._task.module.module)
        return {name: own for name, own in mean.state_dict().items() if name not in personal}


def _mark_bias(model: nn.Module) -> None:
    if type(model) is not nn.Linear or model.bias is None:
        raise InputError(
            "model.site_intercepts needs model: linear with a bias. See model.personal."
        )
    mark_unsent(model.bias)


def mark_layers(model: nn.Module, patterns: Sequence[str | int]) -> None:
    """A pattern fits a module's whole name, or the part of it after any dot."""
    trained = {
        name: own
        for name, layer in model.named_modules()
        if name and (own := [p for p in layer.parameters() if p.requires_grad])
    }
    for pattern in patterns:
        fitting = {*fnmatch.filter(trained, str(pattern))}
        fitting = fitting or {*fnmatch.filter(trained, f"*.{pattern}")}
        if not fitting:
            raise InputError(
                f"model.personal names {pattern!r}, but no layer that trains is called so. From "
                f"the last to the first, those are: {listing(reversed(trained)) or 'none'}."
            )
        for parameter in (parameter for name in fitting for parameter in trained[name]):
            mark_unsent(parameter)
    if all(not is_sent(p) for p in model.parameters() if p.requires_grad):
        raise InputError("model.personal leaves nothing to learn together. Name fewer layers.")

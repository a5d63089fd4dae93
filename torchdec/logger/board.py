"""How a run's figures, and each agent's own, are laid out in TensorBoard."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .events import Events

FOLDER = "agent_curves"
_MOST_CURVES, _CURVES_OF_MANY = 16, 8
_GROUPS = {  # each has the tags that match its pattern, in a chart for each
    "Loss": "loss|objective|^error",
    "Scores": "accuracy|auc|c_index|perplexity",
    "Agreement": "consensus|distance|disagreement|stationarity|violation|push_sum",
    "Other": "",
}


class Board:
    """An agent's curves are a run of their own, so that one chart shows all agents by name.

    `until` and `rewritten` are as in `Events`.
    """

    def __init__(
        self, folder: Path, nodes: Sequence[Any], until: int = -1, rewritten: Collection[str] = ()
    ) -> None:
        self.events, self._size = Events(folder, until, rewritten), len(nodes)
        self._nodes, self._absent = nodes, list[int]()
        count = self._size if self._size <= _MOST_CURVES else _CURVES_OF_MANY
        shown = np.linspace(0, self._size - 1, count).round().astype(int).tolist()
        self._homes = {k: folder / FOLDER / _name(k, nodes[k]) for k in shown}
        # Earlier curves must lose their later steps, even those that are not written to again.
        earlier = sorted(filter(Path.is_dir, (folder / FOLDER).glob("*")))
        self._curves = {home: Events(home, until) for home in earlier}

    def by_agent(
        self,
        step: int,
        figures: Mapping[str, np.ndarray],
        present: list[int],
        more: Mapping[str, float] | None = None,
    ) -> None:
        """Each figure has a value for every agent, of which those `present` count.

        `more` are figures of the whole run, which can share the event.
        """
        ends = dict(more or {})
        for name, values in figures.items():
            own = values[present]
            ends |= {f"{name}/least": np.fmin.reduce(own), f"{name}/largest": np.fmax.reduce(own)}
            if self._size > _MOST_CURVES:
                ends[f"{name}/agent_with_least"] = present[own.argmin()]
                ends[f"{name}/agent_with_largest"] = present[own.argmax()]
                self.events.histogram(f"{name}/all_agents", step, own)
        self.events.scalars(step, ends)
        for agent in sorted(self._homes.keys() & set(present)):
            if (home := self._homes[agent]) not in self._curves:
                self._curves[home] = Events(home)
            own_figures = {f"{name}/by_agent": values[agent] for name, values in figures.items()}
            self._curves[home].scalars(step, own_figures)

    def presence(self, step: int, present: list[int]) -> None:
        """Say who is absent, whenever that has changed."""
        absent = sorted(set(range(self._size)) - set(present))
        if absent != self._absent:
            names = ", ".join(str(self._nodes[agent]) for agent in absent)
            self.events.text("absent", step, f"Absent: {names}." if absent else "All are present.")
        self._absent = absent

    def lay_out(self, tags: Collection[str]) -> None:
        """For the Custom Scalars tab. A figure shares its chart with the agents' own curves."""
        from tensorboard.plugins.custom_scalar import layout_pb2, metadata

        charts: dict[str, list[Any]] = {title: [] for title in _GROUPS}
        for tag in tags:
            title = next(title for title, pattern in _GROUPS.items() if re.search(pattern, tag))
            lines = {"tag": [f"^{re.escape(tag)}(/by_agent)?$"]}
            charts[title].append({"title": tag, "multiline": lines})
        layout = layout_pb2.Layout(
            category=[{"title": title, "chart": own} for title, own in charts.items() if own]
        )
        tag = metadata.CONFIG_SUMMARY_TAG
        self.events.for_plugin(metadata.PLUGIN_NAME, tag, 0, layout.SerializeToString())

    def settings(self, values: Mapping[str, Any]) -> None:
        """For the HParams tab."""
        from tensorboard.plugins.hparams import metadata, plugin_data_pb2

        data = plugin_data_pb2.HParamsPluginData(version=metadata.PLUGIN_DATA_VERSION)
        for key, value in values.items():
            own = data.session_start_info.hparams[key]
            if isinstance(value, int | float) and not isinstance(value, bool):
                own.number_value = value
            else:
                own.string_value = str(value)
        tag = metadata.SESSION_START_INFO_TAG
        self.events.for_plugin(metadata.PLUGIN_NAME, tag, 0, b"", data.SerializeToString())

    def close(self) -> None:
        for events in [self.events, *self._curves.values()]:
            events.close()


def _name(agent: int, node: Any) -> str:
    name = re.sub(r"[^\w-]+", "_", str(node))[:40]
    return name if name == str(agent) else f"{agent}-{name}"

"""The error that names the ranks whose settings differ from the others'."""

import json
from typing import Any

from ...errors import InputError, blamed
from ..transport import Transport


def require_agreement(transport: Transport, everyone: list[dict[str, Any]]) -> None:
    """`everyone` has the facts of each rank that is present, in order."""
    place = transport.present.index(transport.rank)
    for key in dict.fromkeys(key for held in everyone for key in held):
        held = [json.dumps(facts.get(key, "absent"), sort_keys=True) for facts in everyone]
        usual = max(held, key=held.count)
        names = [
            transport.name(rank) if transport.hosts else f"rank {transport.members[rank]}"
            for rank in transport.present
        ]
        odd = [f"{names[r]} has {text[:300]}" for r, text in enumerate(held) if text != usual]
        if odd and transport.replays and transport.hosts:
            raise InputError(
                f"This site and the job that is running disagree on {key}: here it is "
                f"{held[place][:300]}, and there {held[place - 1][:300]}. Use the "
                "job's settings, or stop its sites and start all with --overwrite."
            )
        if odd:
            error = InputError(
                f"The ranks disagree on {key}: {'; '.join(odd[:4])}, but "
                f"{names[held.index(usual)]} has {usual[:300]}. Run the same code and "
                "settings on every rank."
            )
            is_right = transport.can_lose_ranks and held[place] == usual
            raise blamed(error, "another rank") if is_right else error

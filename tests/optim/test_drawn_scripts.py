"""Every method and codec under drawn sequences of what scripts do."""

import pytest
import torch
from drawn_scripts import CASES, RELOADS, Player, Script
from processes import on_ranks

pytestmark = pytest.mark.filterwarnings(
    "ignore:With local_optimizer", "ignore:torch.distributed is disabled"
)


@pytest.mark.long
@pytest.mark.draws(len(CASES))
def test_a_drawn_script(seed):
    script = Script(seed)
    print(script)
    player, undisturbed = Player(script), Player(script)
    build = script.torch_optimizer()
    theirs, largest = build and Player(script, build), 1.0
    for action in [*script.actions, ("step", 4)]:
        player.play([action])
        if action[0] not in RELOADS:
            torch.testing.assert_close(player.x, undisturbed.play([action]).x, rtol=0, atol=0)
            assert player.optimizer.bytes_sent == undisturbed.optimizer.bytes_sent
            if theirs:
                torch.testing.assert_close(player.x, theirs.play([action]).x, rtol=0, atol=1e-9)
        for rows in player.corrections():
            largest = max(largest, float(rows.abs().max()))
            # Adam's kind divides the rounding of the weights by lr, which may be tiny here.
            bound = 1e-9 if rows.dtype == torch.float64 else 1e-4 * largest
            assert rows.sum(0).abs().max() < bound
    if script.dtype == torch.float64 and not theirs:
        error, bound = player.settle()
        assert error < bound


def play_all(seeds):
    scripts = [Script(seed, ("state_dict", "checkpoint")) for seed in seeds]
    scripts = [own for own in scripts if own.dtype == torch.float64]
    players = (
        Player(own).play([*own.actions, ("step", 4)]) for own in scripts if own.graph.size > 1
    )
    return [[own.network.gather(x) for x in own.x] for own in players]


@pytest.mark.draws(3)
def test_drawn_scripts_end_alike_on_two_processes(seed):
    seeds = range(16 * seed, 16 * seed + 16)
    torch.testing.assert_close(on_ranks(2, play_all, seeds)[0], play_all(seeds), rtol=0, atol=1e-9)

"""Under every trainer, the ranks' own data stays whole and at home, and gives the pooled answer."""

import contextlib
from collections import Counter

import data_scenarios
import pytest
import saving_scenarios
from one_number import TRAINERS, as_under_torchrun
from processes import on_ranks
from pytest import approx

pytestmark = pytest.mark.xdist_group("trainers")
each_trainer = pytest.mark.parametrize("name", TRAINERS)
kept_whole = pytest.mark.parametrize("how", ["own", "guess"])


def run_scenarios():
    as_under_torchrun()
    scenarios = data_scenarios.SCENARIOS + saving_scenarios.SCENARIOS
    return {scenario.__name__: scenario() for scenario in scenarios}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Both ranks' results of a scenario. One job runs them all, since the imports cost most."""
    with contextlib.chdir(tmp_path_factory.mktemp("trainers")):
        ranks = on_ranks(2, run_scenarios)
    return lambda name, *key: [own[name][key] if key else own[name] for own in ranks]


@each_trainer
@kept_whole
@pytest.mark.parametrize("kind", ["unequal", "sized stream"])
def test_shards_of_10_and_90_rows_end_at_the_pooled_mean(results, name, kind, how):
    for rank, (value, seen, _) in enumerate(results("training", name, kind, how)):
        assert value == approx(0.9, abs=1e-5)
        assert set(seen) == {rank}


@each_trainer
@kept_whole
def test_streams_with_no_length_stay_at_home_and_count_equally(results, name, how):
    for rank, (value, seen, said) in enumerate(results("training", name, "stream", how)):
        assert value == approx(0.5, abs=1e-5) and "all ranks count equally" in said
        assert set(seen) == {rank}
    assert len(seen) == 6 * 38


@each_trainer
@kept_whole
def test_own_indices_into_one_data_set_are_kept(results, name, how):
    first, second = (sorted(own[1]) for own in results("training", name, "sampler", how))
    assert (first, second) == (sorted([*range(8)] * 2), [*range(8, 24)])
    first, second = (own[1] for own in results("training", name, "subset", how))
    assert (first, second) == ([*range(12)], [*range(12, 24)])


@each_trainer
def test_a_short_shard_repeats_all_its_rows_equally_often(results, name):
    short, long = (own[1] for own in results("training", name, "two and three batches", "own"))
    assert Counter(short) == dict.fromkeys(range(8), 3) and long == [*range(12)] * 2


@each_trainer
def test_one_data_set_is_split_unless_it_is_called_own(results, name):
    for how in ("guess", "split"):
        first, second = (own[1] for own in results("training", name, "shared", how))
        assert len(first) == 8 and sorted(first + second) == [*range(16)]
    assert [own[1] for own in results("training", name, "shared", "own")] == [[*range(16)]] * 2


@each_trainer
def test_only_the_guess_says_what_it_chose(results, name):
    def said(kind, how):
        return results("training", name, kind, how)[1][2]

    assert "is split between them" in said("shared", "guess")
    assert all("keeps all of its own" in said(kind, "guess") for kind in ("unequal", "stream"))
    assert "own_data" not in said("unequal", "own") + said("shared", "split")


@each_trainer
@kept_whole
@pytest.mark.parametrize("kind", ["rows", "Stream"])
def test_scoring_is_whole_and_only_sums_travel(results, name, kind, how):
    targets = [1, 2, 3, 4, 321], [5] * 12 + [321, 7]
    pooled = sum(target**2 / 2 for target in sum(targets, [])) / 19
    assert results("scoring", name, kind, how) == [(approx(pooled), own, False) for own in targets]


@pytest.mark.parametrize("name", ["accelerate", "transformers"])
def test_a_split_set_is_gathered_as_usual(results, name):
    assert results("scoring", name, "rows", "split") == [(321**2 / 2, [321] * 8, True)] * 2


def test_a_metric_that_would_gather_rows_scores_its_own(results):
    (first, said), (second, _) = results("row_metric")
    assert (first, second) == (1, 0) and "The metric auc keeps a value for each row" in said


def test_the_guess_sends_a_count_and_a_few_bits(results):
    for guesses, (count, *bits) in results("guessing"):
        assert guesses == [True, True, False]
        assert count == 3 and set(bits) <= {0, 1} and len(bits) < 10


def test_a_wrong_guess_gathers_nothing(results):
    assert all("Nothing was gathered" in refusal for refusal in results("wrong_guess"))


def test_a_scheduler_has_one_speed_in_either_order(results):
    steps = {"own": 1, "guess": 2, "split": 2}
    expected = {(how, order): steps[how] for how in steps for order in (1, -1)}
    assert results("scheduler_steps") == [expected] * 2


def test_accelerate_finds_a_training_loader_that_was_not_prepared_first(results):
    for batches, (trained, refusal) in zip((1, 3), results("training_loader_second"), strict=True):
        assert trained == (approx(0.9, abs=1e-5), batches, batches)
        assert "have 3, 23 batches" in refusal


def test_a_loop_that_skips_the_weights_is_warned(results):
    assert all("without accelerator.backward" in said for said in results("backward_of_torch"))


def test_ranks_are_weighted_by_rows_and_not_by_tokens(results):
    for value, logged, said in results("tokens"):
        assert value == approx(6 / 8, abs=1e-5) and logged == approx(0.75 * 0.25 / 2, abs=1e-5)
        assert "weighted by their rows, not by their tokens" in said


def test_bad_input_is_refused_on_all_ranks(results):
    for refusals in results("refusals"):
        assert "own_data is 'yes'" in refusals["text"] == refusals["text in lightning"]
        assert "disagree on own_data" in refusals["unlike"]
        assert "loader of rank 1 has no batches" in refusals["empty"]


def test_every_way_of_saving_gives_the_mean_and_leaves_the_agent(results):
    assert results("saved_weights") == [[2] * 6 + [1], [2] * 6 + [3]]


def test_a_callbacks_edits_of_a_checkpoint_are_kept(results):
    (value, note, first), (_, _, second) = results("edited_checkpoint")
    assert sum(first) != approx(sum(second))
    assert value == approx(sum(first + second) / 8) and note == 7


def test_a_checkpoint_with_mixed_batch_norm_can_be_tested(results):
    assert all(loss == approx(pooled, rel=1e-5) for loss, pooled in results("mixed_batch_norm"))


@each_trainer
def test_a_frozen_base_is_saved_once_and_the_run_resumes_exactly(results, name):
    for own in results("resuming"):
        whole, resumed, has_same_base, size = own[name]
        assert resumed == whole and has_same_base and 400_000 < size < 500_000


@each_trainer
def test_checkpoints_of_the_last_release_resume(results, name):
    for own in results("from_the_release"):
        whole, resumed, rows = own[name]
        assert resumed == whole and rows == 16


def test_a_lora_checkpoint_holds_what_trains(results):
    for resumes_exactly, size, refusal in results("lora"):
        assert resumes_exactly and size < 100_000  # the base is 1.4 MB
        assert "from the same base" in refusal


def test_the_best_model_is_one_step_chosen_by_the_pooled_score(results):
    assert results("best_model") == [[(3, approx(0.657))] * 2] * 2


def test_a_missing_part_of_a_checkpoint_keeps_its_path_at_home(results):
    first, second = results("missing_part")
    assert "rank 1 (agent 1) stopped: its checkpoint" in first and "private" not in first
    assert "private-1/torchdec-1.pt is missing" in second


def test_lightning_sends_the_version_of_its_folder_and_not_the_path(results):
    for rank, (sent, folder, said) in enumerate(results("lightning_folders")):
        assert "ward" not in sent and folder == f"ward{rank}/logs/version_7/checkpoints"
        assert said == "hello" and ("hello" in sent) == (rank == 0)

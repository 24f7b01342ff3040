"""Whatever ends one process ends all, with the cause. Those that fail stay alive, so no closed socket helps."""

import os
import signal

import pytest
import torch

import tracenorm_torch as tn
from tests.distributed.jobs import fit, fit_rows, problem, share
from tests.workers import Died, started
from tracenorm_torch.runtime.collectives import Processes, RankLostError


class Failing(tn.losses.Loss):
    def __init__(self, calls):
        super().__init__()
        self.calls = calls

    def forward(self, scores, targets):
        self.calls -= 1
        if self.calls == 0:
            raise ZeroDivisionError("in my loss")
        return torch.nn.functional.cross_entropy(scores, targets, reduction="none")


def fit_with_bad_input(group, fault):
    X, y = problem("small")
    X, y, options = X[share(group, len(y))].clone(), y[share(group, len(y))], {}
    if group.rank() == 2:
        X[4, 1] = torch.nan if fault == "nan" else X[4, 1]
        X, y = X[:, 1:] if fault == "width" else X, y[1:] if fault == "length" else y
        y = [f"class {label}" for label in y] if fault == "text" else y
        options = fault if isinstance(fault, dict) else {}
    return fit_rows(group, X, y, **options)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("nan", "rank 2: X has NaN or infinity in row 4"),
        ("width", "ranks differ in their number of features"),
        ("length", "rank 2: X has 30 rows"),
        ("text", "mix text and numbers"),
        ({"sample_weight": -torch.ones(30)}, "rank 2: sample_weight is negative"),
        ({"lam": -1}, "rank 2: lam must be at least 0"),
        ({"lam_ratio": 0.2}, "same lam_ratio, but rank 0 has 0.05 and rank 2 has 0.2"),
        ({"tol": 1e-7}, "same tol"),
        ({"intercept": False}, "same intercept"),
        ({"max_iter": 1}, "same max_iter"),
        ({"checkpoint": "unused"}, "same checkpoint"),
    ],
)
def test_bad_input_on_one_rank_is_named_on_all(processes, fault, message):
    for outcome in processes.outcomes(fit_with_bad_input, fault):
        assert outcome.kind is ValueError and message in outcome.message, outcome.trace


def fit_with_failing_loss(group, calls):
    return fit(group, "small", loss=Failing(calls if group.rank() == 1 else -1), tol=1e-9)


@pytest.mark.parametrize("calls", [1, 9, 25, 40])
def test_an_error_in_a_loss_on_one_rank_reaches_all_wherever_they_are(processes, calls):
    first, failed, last = processes.outcomes(fit_with_failing_loss, calls)
    assert (failed.kind, failed.message) == (ZeroDivisionError, "in my loss")
    for outcome in (first, last):
        assert (outcome.kind, outcome.message) == (RankLostError, "rank 1 failed with ZeroDivisionError: in my loss")


def fit_with_callback(group, action):
    def callback(line):
        if action == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        return {"stop": True}[action]

    return fit(group, "small", callback=callback if group.rank() == 1 else None, tol=1e-9)


def test_an_error_in_a_callback_on_one_rank_reaches_all(processes):
    outcomes = processes.outcomes(fit_with_callback, "raise")
    assert [outcome.kind for outcome in outcomes] == [RankLostError, KeyError, RankLostError]
    assert outcomes[0].message == "rank 1 failed with KeyError: 'raise'"


def test_a_callback_on_one_rank_stops_all(processes):
    assert {(result.status, result.iterations) for result in processes.run(fit_with_callback, "stop")} == {
        ("callback", 1)
    }


def fit_with_time_limit(group):
    return fit(group, "small", max_seconds=0 if group.rank() == 2 else None)


def test_one_ranks_clock_stops_all(processes):
    assert {result.status for result in processes.run(fit_with_time_limit)} == {"max_seconds"}


def test_an_error_that_all_ranks_meet_reads_as_it_does_alone(processes):
    for outcome in processes.outcomes(fit, "small", target_risk=-1):
        assert outcome.kind is ValueError and outcome.message.startswith("no model reaches")


def sum_unlike_shapes(group):
    return Processes(group).sum(torch.ones(100 + group.rank()))


def test_ranks_that_are_out_of_step_are_told_so(processes):
    for outcome in processes.outcomes(sum_unlike_shapes, size=2):
        assert outcome.kind is RankLostError and "out of step" in outcome.message


def test_a_dead_rank_ends_the_others(tmp_path):
    with started(3, tmp_path) as own:
        first, dead, last = own.outcomes(fit_with_callback, "die")
    assert dead == Died(-signal.SIGKILL)
    assert first.kind is last.kind is RankLostError and "lost contact" in first.message

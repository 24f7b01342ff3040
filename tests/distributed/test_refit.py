"""Processes get one threshold for unfamiliar rows, from a search and from a refit, even if one of them has no rows."""

import numpy as np
import pytest

import tracenorm_torch as tn

RANDOM, y = np.random.default_rng(0), np.arange(240) % 4
X = RANDOM.normal(size=(4, 6))[y] + RANDOM.normal(size=(240, 6))


def refit(group):
    own = slice(None) if group is None else slice(120 * group.rank(), 120 * group.rank() + 120)
    old = y[own] < 3
    tuned = tn.tune(X[own][old], y[own][old], validation=0.3, process_group=group)
    return tn.fit(X[own], y[own], init=tuned.model, process_group=group).model.score_quantiles


def test_all_processes_get_the_quantiles_of_one(processes):
    first, *others = processes.run(refit)
    assert others == [first, first] and first == pytest.approx(refit(None), rel=0.02, abs=0.01)

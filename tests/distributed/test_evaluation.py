import warnings

import numpy as np
import pytest
import torch

import tracenorm_torch as tn
from tracenorm_torch.runtime.collectives import processes_of
from tracenorm_torch.selection.metrics import choose_thresholds

RANDOM = np.random.default_rng(0)
X, WEIGHTS = RANDOM.normal(size=(60, 4)), RANDOM.random(60)
CODES = np.sort(RANDOM.integers(6, size=60))  # each process lacks some classes, and 4 and 5 are new to the model
LABELS = X + RANDOM.normal(size=X.shape) > 0.5
SHARES = [slice(0, 52), slice(52, 52), slice(52, 60)]


def measure(group):
    processes, identity = processes_of(group), torch.eye(4, dtype=torch.float64)
    rows = slice(None) if group is None else SHARES[processes.index]
    options = {"sample_weight": WEIGHTS[rows], "per_class": True, "process_group": group}
    with warnings.catch_warnings(action="ignore"):
        classes = tn.evaluate(tn.LowRankLinear(identity, identity, classes=range(4)), X[rows], CODES[rows], **options)
    labels = tn.evaluate(tn.LowRankLinear(identity, identity, link="sigmoid"), X[rows], LABELS[rows], **options)
    values = tn.evaluate(tn.LowRankLinear(identity, identity, link="identity"), X[rows], X[rows] ** 3, **options)
    block = torch.tensor(X[rows]).sigmoid(), torch.tensor(LABELS[rows]), torch.ones(len(X[rows])).double()
    thresholds = choose_thresholds([block], 4, "micro_f1", processes)
    tables = [*classes.pop("per_class"), *classes.pop("confusions"), *labels.pop("per_class"), *values.pop("per_class")]
    return [classes, labels, values, *tables, thresholds.tolist()]


def test_every_process_gets_the_report_of_all_rows(processes):
    expected = [pytest.approx(part) for part in measure(None)]
    assert processes.run(measure) == [expected] * 3

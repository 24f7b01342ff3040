"""A job that is kept apart from its test, so that the processes need not import scikit-learn."""

import numpy as np

import tracenorm_torch as tn
from tests.matrix.tune.data import QUICK


def tune_share(group, features, labels):
    rows = slice(40) if group.rank() == 0 else slice(40, None)
    return tn.tune(features[rows], labels[rows], process_group=group, groups=np.arange(len(labels))[rows] // 2, **QUICK)

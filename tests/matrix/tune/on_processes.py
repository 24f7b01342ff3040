"""Jobs that are kept apart from their tests, so that the processes need not import scikit-learn."""

import numpy as np

import tracenorm_torch as tn
from tests.matrix.tune.data import QUICK, texts


def tune_share(group, features, labels):
    rows = slice(40) if group.rank() == 0 else slice(40, None)
    return tn.tune(features[rows], labels[rows], process_group=group, groups=np.arange(len(labels))[rows] // 2, **QUICK)


def fit_texts(group):
    own = slice(*(0, 40, 200, 300)[group.rank() : group.rank() + 2])
    result = tn.fit(*(part[own] for part in texts(300)), lam_ratio=0.03, process_group=group)
    return result.objective, result.lower_bound

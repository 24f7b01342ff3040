import numpy as np
import pytest

import tracenorm_torch as tn
from tests import truth

X, y = truth.blobs(40, 4, 4)
P = tn.penalties


@pytest.mark.parametrize(
    ("flags", "penalty"),
    [
        ("--solver conditional-gradient --memory 3 --norm-bound 50", None),
        ("--solver stochastic", None),
        ("--solver proximal-gradient --svd exact", None),
        ("--penalty l1", P.L1()),
        ("--penalty group-lasso --groups 2", P.GroupLasso(2)),
        ("--penalty overlapping-groups --groups 0-2,0+2-3", P.OverlappingGroups([[0, 1, 2], [0, 2, 3]])),
        ("--penalty total-variation --shape 2x2", P.TotalVariation((2, 2), isotropic=False)),
        ("--penalty non-negative", P.NonNegative()),
        ("--penalty positive-semidefinite", P.PositiveSemidefinite()),
    ],
)
def test_each_name_solves_the_problem_that_python_does(tracenorm, flags, penalty):
    np.savez("data.npz", X=X, y=y)
    found = tracenorm(f"train data.npz --lam 0.1 --tol 0.01 --json {flags}").json
    assert found["objective"] == pytest.approx(tn.fit(X, y, lam=0.1, penalty=penalty, tol=0.01).objective, rel=0.01)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--memory 3", "goes with --solver conditional-gradient"),
        ("--penalty overlapping-groups", "needs --groups"),
        ("--penalty group-lasso --groups a", "ranges such as"),
    ],
)
def test_a_flag_without_its_method_is_a_mistake(tracenorm, flags, message):
    assert message in tracenorm(f"train data.npz {flags}").mistake

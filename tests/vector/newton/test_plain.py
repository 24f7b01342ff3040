import numpy as np
import pytest
import torch

import tracenorm_torch as tn
from tests.vector.newton.problems import problem, true_gaps
from tracenorm_torch.losses import Logistic
from tracenorm_torch.penalties import L1, L2


@pytest.mark.parametrize("penalty", [L1(), L2()])
def test_half_the_step_gives_a_quarter_of_the_error(penalty):
    X, y = problem()
    options = {"loss": Logistic(), "penalty": penalty, "start": 0.02, "stop": 0.028}
    exact = tn.newton_path(X, y, step=4e-3, tol=1e-12, **options)
    assert not exact.events
    ends = [tn.newton_path(X, y, step=step, method="plain", **options).coefs[-1] for step in (1e-3, 5e-4, 2.5e-4)]
    errors = torch.stack([(end - exact.coefs[-1]).norm() for end in ends])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 4, rtol=0.05)


def test_a_step_is_the_papers_formula():
    X, y = problem()
    track = tn.newton_path(
        X, y, loss=Logistic(), penalty=L2(), start=0, stop=0.05, step=0.05, method="plain", intercept=False
    )
    first = track.coefs[0].numpy()
    chances = 1 / (1 + np.exp(-X @ first))
    hessian = X.T * (chances * (1 - chances)) @ X / len(y) + 0.05 * np.eye(6)
    step = np.linalg.solve(hessian, X.T @ (chances - y) / len(y) + 0.05 * first)
    np.testing.assert_allclose(track.coefs[1], first - step, atol=1e-10)


@pytest.mark.parametrize("start", [0.0, 0.2])
def test_the_active_set_follows_the_exact_one_a_step_late(start):
    X, y = problem()
    options = {"loss": Logistic(), "start": start, "stop": 0.2 - start, "step": 1e-3}
    exact, plain = tn.newton_path(X, y, **options), tn.newton_path(X, y, method="plain", **options)
    assert [event[1:] for event in plain.events] == [event[1:] for event in exact.events] != []
    np.testing.assert_allclose([e.lam for e in plain.events], [e.lam for e in exact.events], atol=1e-3)
    np.testing.assert_allclose(plain.optimality, true_gaps(plain, X, y)[0], atol=1e-13)
    assert not plain.converged and plain.optimality.abs().max() < 3e-3


def test_an_old_hessian_saves_work_and_costs_accuracy():
    class Counting(Logistic):
        calls = 0

        def curvature(self, scores, targets):
            self.calls += 1
            return super().curvature(scores, targets)

    options = {"penalty": L2(), "start": 0.02, "stop": 0.06, "step": 1e-3, "method": "plain"}
    losses = Counting(), Counting()
    fresh, stale = (
        tn.newton_path(*problem(), loss=loss, hessian_every=every, **options).optimality.abs().max()
        for loss, every in zip(losses, (1, 10), strict=True)
    )
    assert losses[0].calls - losses[1].calls == 40 - 4
    assert fresh < stale < 1e-4


def test_plain_steps_warn_of_a_tol_that_they_miss():
    with pytest.warns(tn.ConvergenceWarning, match="miss tol"):
        tn.newton_path(*problem(), loss=Logistic(), start=0, stop=0.1, step=0.05, method="plain", tol=1e-9)

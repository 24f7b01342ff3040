"""Every public object that a release could pickle still loads, and still works."""

import dataclasses
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

import tracenorm_torch as tn

RESULTS = ["fit", "complete_matrix", "minimize", "fit_linear", "solve_composite", "robust_pca"]
OTHER_RECORDS = ["fit_path", "fit_linear_path", "newton_path", "svd", "qr", "rows", "dataset", "compression"]


def load(release):
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return pickle.loads((Path(__file__).parent / "formats" / f"objects-{release}.pickle").read_bytes())


@pytest.fixture(params=[1, 2])
def old(request):
    return load(request.param)


@pytest.mark.parametrize("name", RESULTS + OTHER_RECORDS)
def test_a_result_has_every_field_and_can_be_pickled_again(old, name):
    result = old[name]
    names = getattr(result, "_fields", None) or [field.name for field in dataclasses.fields(result)]
    assert all(hasattr(result, name) for name in names)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert name not in RESULTS or result.status is tn.Status.CONVERGED


def test_models_and_estimators_predict_as_they_did(old):
    X, y, t = (old["data"][name] for name in "Xyt")
    np.testing.assert_allclose(old["fit"].model.predict_proba(X), old["data"]["probabilities"], atol=1e-12)
    np.testing.assert_allclose(old["classifier"].predict_proba(X), old["data"]["probabilities"], atol=0.05)
    assert old["cross-validated"].score(X, y) > 0.5
    assert old["regressor"].score(X, t) > 0.95
    assert np.corrcoef(old["fit_linear"].model.predict(X), t)[0, 1] > 0.95
    assert old["fit_path"].best.model.predict(X).shape == y.shape
    for name, targets in (("classifier", y), ("cross-validated", y), ("regressor", t)):
        assert clone(old[name]).get_params().items() >= {"ridge": 0.0, "whiten": 0.0, "penalty": None}.items()
        assert old[name].fit(X, targets).result_.converged


def test_a_model_saves_with_its_certificate(old, tmp_path):
    old["fit"].model.save(tmp_path / "model")
    assert tn.load(tmp_path / "model").fit_info["lam"] == old["fit"].lam


def test_a_newton_path_still_solves_between_its_points(old):
    X, t = old["data"]["X"], old["data"]["t"]
    path, new = old["newton_path"], tn.newton_path(X, t, start=1.0, stop=0.5, step=0.25)
    torch.testing.assert_close(path.coefs, new.coefs, atol=1e-6, rtol=0)
    torch.testing.assert_close(path.at(0.6), new.at(0.6), atol=1e-6, rtol=0)


def test_solvers_losses_and_penalties_still_fit(old):
    X, y, t = (old["data"][name] for name in "Xyt")
    quick = {"lam_ratio": 0.7, "tol": 0.05, "seed": 0}
    assert all(tn.fit(X, y, solver=solver, **quick).converged for solver in old["solvers"])
    assert all(tn.fit(X, y, loss=loss, **quick).converged for loss in old["losses"])
    assert all(tn.fit(X, y, penalty=norm, **quick).converged for norm in old["norms"])
    assert all(tn.fit_linear(X, t, solver=solver, **quick).converged for solver in old["coordinate solvers"])
    primal_dual = old["coordinate solvers"][-1]
    assert all(tn.fit_linear(X, t, penalty=p, lam=0.1, solver=primal_dual).converged for p in old["vector penalties"])
    assert old["online"].partial_fit(X, y).examples_seen == 2 * len(X)


def test_operators_still_multiply(old):
    X = torch.as_tensor(old["data"]["X"])
    for name, dense in (("operators", X), ("centred operators", X - X.mean(0))):
        for operator in old[name]:
            torch.testing.assert_close(operator @ X[0], dense @ X[0])
            torch.testing.assert_close(operator.T @ X[:, 0], dense.T @ X[:, 0])


def test_encoders_and_optimisers_still_work(old):
    data = old["data"]
    torch.testing.assert_close(old["encoder"].encode(data["pictures"]), data["encoded"], atol=1e-4, rtol=0)
    assert len(old["descriptor encoder"].encode([data["X"]])) == 1
    for optimiser in old["optimisers"]:
        (weight,) = optimiser.param_groups[0]["params"]
        before, weight.grad = weight.detach().clone(), torch.ones_like(weight)
        optimiser.step()
        assert not torch.equal(weight, before)


def test_what_the_second_release_added_still_works():
    old = load(2)
    X, y = old["data"]["X"], old["data"]["y"]
    assert old["tuned"].score(X, y) > 0.5 and str(old["tuned"].tuning_)
    assert (X @ old["whitened"].whitening).shape == X.shape
    assert old["report"] == pytest.approx(tn.evaluate(old["head"], X, y))
    for path in (old["density_path"], old["kernel path"], old["sparse path"]):
        torch.testing.assert_close(path.at(float(path.lams[-1]))[0], path.coefs[-1], atol=1e-6, rtol=0)


def test_a_module_that_never_existed_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        import tracenorm_torch.solvers.nothing  # noqa: F401

"""A memory map is copied once at most, and a copy that cannot fit is refused first."""

import tracemalloc
import weakref

import numpy as np
import pytest

import tracenorm_torch as tn
from tests.vector.problems import SOLVERS
from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.vector.coordinate import device
from tracenorm_torch.vector.risk import data, design

ROWS, WIDTH = 1500, 120


@pytest.fixture
def mapped(tmp_path):
    X = np.random.default_rng(0).normal(size=(ROWS, WIDTH)).astype(np.float32)
    np.save(tmp_path / "X.npy", X)
    return np.load(tmp_path / "X.npy", mmap_mode="r")


def leave_room(monkeypatch, columns):
    monkeypatch.setattr(data, "_SMALL_COPY", 0)
    monkeypatch.setattr(data, "free_bytes", lambda device: ROWS * (8 * data._WORKING_VECTORS + 4 * columns))


@pytest.mark.parametrize("solver", [SOLVERS[0], SOLVERS[1], tn.AcceleratedCoordinateDescent()], ids=repr)
def test_a_path_holds_one_copy_at_a_time(mapped, monkeypatch, solver):
    copies, copy_columns = [], design.copy_columns

    def copy_alone(*arguments):
        assert all(copy() is None for copy in copies)
        result = copy_columns(*arguments)
        copies.append(weakref.ref(result.untyped_storage()))
        return result

    y = mapped[:, :40].sum(1)
    tn.fit_linear(mapped, y, solver=solver, tol=0.1)  # loads the compiled code
    for module in (design, device):
        monkeypatch.setattr(module, "copy_columns", copy_alone)
    tn.fit_linear_path(mapped, y, lam_ratios=[0.5, 0.3], folds=2, solver=solver, standardize=True, tol=1e-2)
    assert len(copies) >= 6


def test_standardising_makes_no_further_copy(mapped):
    options = {"solver": SOLVERS[1], "standardize": True, "tol": 1e-2}
    tn.fit_linear(mapped, mapped[:, 0], **options)
    tracemalloc.start()  # it sees NumPy's memory, and not torch's, where the one copy is
    tn.fit_linear(mapped, mapped[:, 0], **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 2


@pytest.mark.parametrize("solve", [tn.fit_linear, tn.fit_linear_path, tn.solve_composite])
@pytest.mark.parametrize("options", [{"solver": SOLVERS[1]}, {"penalty": tn.penalties.L2()}], ids=["solver", "ridge"])
def test_a_copy_that_cannot_fit_is_refused_before_x_is_read(mapped, monkeypatch, solve, options):
    leave_room(monkeypatch, WIDTH - 1)
    monkeypatch.delattr(Streamed, "stored")
    with pytest.raises(ValueError, match="copy of X, which will not fit in memory"):
        solve(mapped, np.arange(ROWS), **options)


def test_a_sparse_model_needs_room_for_its_own_columns_only(mapped, monkeypatch):
    y = mapped[:, :5].sum(1)
    expected = tn.fit_linear(mapped, y).objective
    leave_room(monkeypatch, 10)
    with pytest.warns(UserWarning, match="at most 10 of the 120 features"):
        assert tn.fit_linear(mapped, y).objective == pytest.approx(expected)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="11 columns of X that are in use"):
        tn.fit_linear(mapped, mapped[:, :30].sum(1))

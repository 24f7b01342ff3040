"""Where torch's devices and releases differ from a plain CPU."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.linalg.operators.streamed import Streamed

X, Y = truth.blobs(40, 6, 3, dtype=torch.float32)


@pytest.mark.parametrize("rows", [torch.arange(40), None], ids=["selected", "all"])
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_rows_stream_inside_inference_mode(gpu, device, rows):
    with torch.inference_mode():
        matrix = Streamed([X.half()], device=torch.device(device), budget=4096, selection=rows)
        assert matrix.to_dense().cpu().equal(X.half().float())


def test_a_pass_begun_in_inference_mode_goes_on_outside_it():
    blocks = Streamed([X.half()], budget=4096).blocks()
    with torch.inference_mode():
        next(blocks)
    rows, block = next(blocks)
    assert block.equal(X.half().float()[rows])


def test_sparse_products_raise_no_warning_and_print_none(monkeypatch, capfd):
    """The constructor is made to warn as torch 2.11's does: unless the process-wide flag has been set."""
    construct, settings = torch.sparse_csr_tensor, []

    def construct_as_in_2_11(*args, **options):
        if not settings:
            warnings.warn("Sparse invariant checks are implicitly disabled", stacklevel=1)
        return construct(*args, **options)

    monkeypatch.setattr(torch._C, "_set_check_sparse_tensor_invariants", settings.append)
    monkeypatch.setattr(torch, "sparse_csr_tensor", construct_as_in_2_11)
    torch.set_warn_always(True)
    try:
        product = as_matrix(scipy.sparse.csr_array(X.numpy())).matmul(X.T)
    finally:
        torch.set_warn_always(False)
    torch.testing.assert_close(product, X @ X.T)
    assert capfd.readouterr().err == ""


def test_unsorted_columns_pass_where_the_caller_has_turned_on_torchs_checks():
    matrix = Sparse(torch.tensor([0, 2]), torch.tensor([1, 0]), torch.tensor([2.0, 3.0]), (1, 2))
    with torch.sparse.check_sparse_tensor_invariants():
        assert matrix.matmul(torch.eye(2)).tolist() == [[3, 2]]
        assert torch.sparse.check_sparse_tensor_invariants.is_enabled()


class OnMps(torch.Tensor):
    device = torch.device("mps", 0)


CALLS = {
    "fit": lambda X, **device: tn.fit(X, Y, **device),
    "tune": lambda X, **device: tn.tune(X, Y, **device),
    "fit_path": lambda X, **device: tn.fit_path(X, Y, **device),
    "fit_linear": lambda X, **device: tn.fit_linear(X, Y % 2, **device),
    "newton_path": lambda X, **device: tn.newton_path(X, Y % 2, **device),
    "solve_composite": lambda X, **device: tn.solve_composite(X, np.ones(40), penalty={tn.penalties.L1(): 1}, **device),
    "complete_matrix": tn.complete_matrix,
    "robust_pca": tn.robust_pca,
    "svd": lambda X, **device: tn.linalg.svd(X, 2, **device),
    "mixture": lambda X, **device: tn.features.GaussianMixture.fit(X, 2, **device),
    "descriptors": lambda X, **device: tn.features.DescriptorEncoder.fit([X], components=2, **device),
}


@pytest.mark.parametrize("name", CALLS)
def test_data_on_mps_is_refused_by_name(name):
    with pytest.raises(ValueError, match="MPS"):
        CALLS[name](X.as_subclass(OnMps))


@pytest.mark.parametrize("name", [name for name in CALLS if name != "mixture"])
def test_mps_as_an_argument_is_refused_by_name(name):
    with pytest.raises(ValueError, match="MPS"):
        CALLS[name](X, device="mps")

"""Every method on every kind of operator, against the dense answer."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import tracenorm_torch as tn
from tests.linalg.contract import CHECKS, host
from tests.linalg.spectra import Counted, with_spectrum

TALL = with_spectrum(0.75 ** torch.arange(70), 110, 70)


def on_disk(matrix, path):
    np.save(path, matrix.numpy())
    return np.load(path, mmap_mode="r")


LAYOUTS = {
    "tensor": lambda a, _: a.clone().requires_grad_(),
    "float64": lambda a, _: a.double().numpy(),
    "frame": lambda a, _: pd.DataFrame(a.numpy()),
    "sparse": lambda a, _: scipy.sparse.csr_array(a.numpy()),
    "memmap": lambda a, folder: on_disk(a, folder / "a.npy"),
    "shards": lambda a, folder: [on_disk(part, folder / f"{i}.npy") for i, part in enumerate(a.split(47))],
    "factored": lambda a, _: tn.linalg.Factored(a, torch.eye(a.shape[1])),
    "own": lambda a, _: Counted(a),
    "scipy operator": lambda a, _: scipy.sparse.linalg.aslinearoperator(a.numpy()),
}
AWKWARD = {
    "zero": torch.zeros(80, 70),
    "constant": torch.ones(80, 70),
    "rank 3": with_spectrum([3, 2, 1], 80, 70),
    "empty rows": torch.diag(torch.tensor([3.0, 2, 1] + [0] * 67)),
    "narrower than the sketch": with_spectrum(0.5 ** torch.arange(7), 90, 7),
    "shorter than the sketch": with_spectrum(0.5 ** torch.arange(7), 7, 90),
    "tiny": TALL * 1e-24,
    "huge": TALL * 1e22,
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("check", CHECKS)
def test_every_method_matches_the_dense_answer(check, layout, tmp_path):
    for name, matrix in {"tall": TALL, "wide": TALL.T.contiguous()}.items():
        (tmp_path / name).mkdir()
        check(LAYOUTS[layout](matrix, tmp_path / name), matrix.double(), host)


@pytest.mark.parametrize("layout", ["tensor", "sparse", "shards"])
@pytest.mark.parametrize("check", CHECKS)
def test_centring_is_that_of_the_dense_matrix(check, layout, tmp_path):
    shifted = TALL + torch.linspace(-0.02, 0.02, 70)
    check(LAYOUTS[layout](shifted, tmp_path), shifted.double() - shifted.double().mean(0), host, center=True)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("check", CHECKS)
def test_awkward_matrices_give_orthonormal_vectors_and_exact_values(check, name):
    check(AWKWARD[name], AWKWARD[name].double(), host)


@pytest.mark.parametrize("check", CHECKS)
def test_every_method_runs_on_a_gpu_with_few_syncs(check, gpu):
    check(TALL.numpy(), TALL.double(), host, device="cuda")
    assert gpu.syncs <= 45
    assert gpu.upload_bytes <= 4 * TALL.nbytes


@pytest.mark.parametrize("check", CHECKS)
def test_the_first_bad_row_is_named(check):
    spoiled = TALL.clone()
    spoiled[[31, 50], 4] = torch.tensor([torch.inf, torch.nan])
    with pytest.raises(ValueError, match="NaN or infinity in row 31"):
        check(spoiled, TALL.double(), host)
    with pytest.raises(ValueError, match="products hold NaN or infinity"):
        check(Counted(spoiled), TALL.double(), host)


@pytest.mark.parametrize("check", CHECKS)
def test_the_input_and_the_global_generator_are_left_alone(check):
    matrix, state = TALL.clone(), torch.get_rng_state()
    with torch.autocast("cpu"):
        check(matrix, TALL.double(), host)
    assert torch.equal(matrix, TALL) and torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("matrix", "keywords", "message"),
    [
        (torch.zeros(0, 4), {}, "no rows"),
        (torch.zeros(4), {}, "must be a matrix"),
        ([np.ones((2, 3)), np.ones((2, 4))], {}, "one width"),
        ([np.ones((2, 3)), np.ones((2, 3), complex)], {}, "shard 1"),
        (Counted(TALL), {"center": True}, "needs a data matrix"),
        (TALL, {"memory_budget": "lots"}, "memory_budget"),
        (TALL, {"process_group": 2}, "process_group"),
    ],
)
def test_what_is_not_a_matrix_is_refused(matrix, keywords, message):
    with pytest.raises(ValueError, match=message):
        tn.linalg.as_operator(matrix, **keywords)

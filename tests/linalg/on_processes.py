"""What each process of `test_contract_on_processes` runs."""

import pytest
import scipy.sparse
import torch
import torch.distributed as dist

import tracenorm_torch as tn
from tests.linalg.contract import CHECKS
from tests.linalg.spectra import norm, with_spectrum
from tracenorm_torch.linalg.bounds.spectral_bound import spectral_bound


def gathered(value):
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def whole(part):
    return torch.cat(gathered(part.contiguous())).double()


def share(matrix):
    """Three rows, none, and the rest."""
    return matrix.split([3, 0, len(matrix) - 3])[dist.get_rank()]


def run(group):
    rank, tall = group.rank(), with_spectrum(0.75 ** torch.arange(70), 110, 70)
    for check in CHECKS:
        check(share(tall), tall.double(), whole, process_group=group)
        sparse = scipy.sparse.csr_array(share(tall.T).numpy())
        check(sparse, tall.T.double() - tall.T.double().mean(0), whole, process_group=group, center=True)

    values = gathered(tn.linalg.svd(share(tall), 3, method="lanczos", process_group=group).S)
    assert torch.equal(values[0], values[2]), "unseeded ranks must agree"

    large = with_spectrum(0.75 ** torch.arange(70), 280, 300)
    operator = tn.linalg.as_operator(share(large), process_group=group)
    bound = spectral_bound(operator, torch.Generator().manual_seed(0), 1e-3, 2**20 * (1 + 100 * rank))
    assert bound.probabilistic and norm(large) <= bound.upper <= 1.001 * norm(large)

    tall[10, 0] = torch.nan
    with pytest.raises(ValueError, match="rank 2: A has NaN or infinity in row 7"):
        tn.linalg.svd(share(tall), 3, process_group=group)
    with pytest.raises(ValueError, match="one width"):
        tn.linalg.svd(torch.ones(4, 3 + rank), 2, process_group=group)

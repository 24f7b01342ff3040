import multiprocessing

import torch.multiprocessing

from tests.linalg.on_processes import run


def test_every_method_keeps_its_contract_on_uneven_ranks_with_an_empty_one(tmp_path):
    multiprocessing.set_forkserver_preload(["tracenorm_torch", "scipy.linalg", "scipy.sparse", "pytest"])
    torch.multiprocessing.start_processes(run, (tmp_path / "store",), nprocs=3, start_method="forkserver")

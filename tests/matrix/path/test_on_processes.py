import torch.multiprocessing

from tests.matrix.path.on_processes import run


def test_uneven_ranks_choose_as_one_process_does_and_resume_its_checkpoint(tmp_path):
    torch.multiprocessing.start_processes(run, (tmp_path,), nprocs=2, start_method="spawn")

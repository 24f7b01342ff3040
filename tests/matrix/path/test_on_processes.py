from tests.matrix.path.on_processes import run


def test_uneven_ranks_choose_as_one_process_does_and_resume_its_checkpoint(processes, tmp_path):
    processes.run(run, tmp_path, size=2)

from tests.nn.on_processes import run
from tests.workers import started


def test_probes_and_optimisers_keep_the_ranks_of_a_ddp_job_identical(tmp_path):
    with started(2, tmp_path) as processes:
        assert processes.run(run) == [None, None]

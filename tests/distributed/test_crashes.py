"""A run that is killed resumes, with any number of processes."""

import os
import signal

import pytest

from tests.distributed.jobs import fit
from tests.workers import Died, started
from tracenorm_torch.driver import loop as driver
from tracenorm_torch.matrix.checkpoint import CHECKPOINT
from tracenorm_torch.runtime.collectives import RankLostError

OPTIONS = {"lam": 0.04, "tol": 1e-3, "seed": 0}


def fit_until(group, number, iteration, **options):
    """The last process gets the signal. After the first iteration, no checkpoint falls due by the clock."""

    def callback(line):
        if line.iteration == iteration and group.rank() == group.size() - 1:
            os.kill(os.getpid(), number)

    driver.SAVING_SHARE = 1e-12
    return fit(group, "wide", callback=callback, **OPTIONS, **options)


@pytest.fixture(scope="module")
def unbroken(processes):
    result = processes.run(fit, "wide", size=1, **OPTIONS)[0]
    assert result.iterations > 2
    return result


def assert_resumes(processes, size, file, iteration, unbroken):
    resumed = processes.run(fit, "wide", size=size, checkpoint=file, **OPTIONS)[0]
    assert (resumed.status, resumed.resumed_from) == ("converged", iteration)
    assert resumed.objective == pytest.approx(unbroken.objective, rel=OPTIONS["tol"])
    assert resumed.lower_bound <= unbroken.objective


@pytest.mark.parametrize(("before", "after"), [(1, 3), (2, 1)])
def test_a_run_killed_with_sigkill_resumes_to_the_same_result(processes, tmp_path, unbroken, before, after):
    with started(before, tmp_path) as doomed:
        *others, killed = doomed.outcomes(fit_until, signal.SIGKILL, 2, checkpoint=tmp_path / "run")
    assert killed == Died(-signal.SIGKILL) and all(other.kind is RankLostError for other in others)
    assert_resumes(processes, after, tmp_path / "run", 1, unbroken)


def test_sigterm_on_one_rank_saves_the_last_iteration_and_ends_all(processes, tmp_path, unbroken):
    with started(3, tmp_path) as doomed:
        outcomes = doomed.outcomes(fit_until, signal.SIGTERM, 2, checkpoint=tmp_path / "run")
    assert outcomes == [Died(-signal.SIGTERM)] * 3
    with CHECKPOINT.read(tmp_path / "run") as record:
        assert len(record.fields["history"]) == 2
    assert_resumes(processes, 2, tmp_path / "run", 2, unbroken)


def test_ctrl_c_on_one_rank_gives_all_the_best_model_so_far(processes):
    results = processes.run(fit_until, signal.SIGINT, 1)
    assert {(result.status, result.iterations) for result in results} == {("interrupted", 1)}


def test_a_checkpoint_of_other_settings_is_refused_on_all_ranks(processes, tmp_path):
    processes.run(fit, "small", lam=0.1, checkpoint=tmp_path / "run")
    for outcome in processes.outcomes(fit, "small", lam=0.2, checkpoint=tmp_path / "run", size=2):
        assert outcome.kind is ValueError and "lam was 0.1 and is now 0.2" in outcome.message

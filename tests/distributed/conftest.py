import pytest

from tests.workers import started


@pytest.fixture(scope="session")
def gpus(tmp_path_factory):
    """Two processes with a GPU each. A job begins with `regroup`, since the one before may have changed the backend."""
    with started(2, tmp_path_factory.mktemp("gpus"), cuda=True) as processes:
        yield processes

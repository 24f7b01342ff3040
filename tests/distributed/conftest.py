import pytest

from tests.workers import started


@pytest.fixture(scope="session")
def processes(tmp_path_factory):
    """Three processes that every test shares, so each test also shows that the one before left them fit for use."""
    with started(3, tmp_path_factory.mktemp("ranks")) as processes:
        yield processes


@pytest.fixture(scope="session")
def gpus(tmp_path_factory):
    """Two processes with a GPU each. A job begins with `regroup`, since the one before may have changed the backend."""
    with started(2, tmp_path_factory.mktemp("gpus"), cuda=True) as processes:
        yield processes

import pytest

from tests.processes import started


@pytest.fixture(scope="session")
def ranks(tmp_path_factory):
    """Three processes that every test shares, so each test also shows that the one before left them fit for use."""
    with started(3, tmp_path_factory.mktemp("ranks")) as processes:
        yield processes

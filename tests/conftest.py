import gc
import multiprocessing
import os
import signal

os.environ.setdefault("OMP_NUM_THREADS", "1")  # test problems are small, and workers run side by side
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # torch is imported only where it is used, so that xdist's controller starts its workers at once


def pytest_configure():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it, and tests send Ctrl-C
    multiprocessing.set_forkserver_preload(
        ["tracenorm_torch", "scipy.linalg", "scipy.sparse", "pytest", "torch._dynamo"]
    )


def pytest_collection():
    gc.disable()  # imports make many objects and little garbage
    import torch

    torch.sparse.check_sparse_tensor_invariants.disable()  # left unset, torch 2.11 warns on the tests' own tensors


def pytest_collection_finish():
    gc.freeze()  # or every full collection of garbage walks all the libraries and all the tests
    gc.set_threshold(700, 10, 1000)  # full collections would still walk what is imported or parsed later
    gc.enable()


def pytest_make_parametrize_id(val, argname):
    """Bytes may hold a time stamp, as gzip's do, and parallel workers must agree on the tests' names."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def processes(tmp_path_factory):
    """Three processes that every test shares, so each test also shows that the one before left them fit for use."""
    from tests.workers import started

    with started(3, tmp_path_factory.mktemp("ranks"), is_piped=True) as processes:
        yield processes


@pytest.fixture
def gpu():
    """CUDA for one test: a real GPU if there is one, else a model of CUDA's rules. Both count syncs and copies."""
    import torch

    from tests.gpu_counters import count_traffic
    from tests.pretend_cuda import pretend_cuda

    with count_traffic() if torch.cuda.is_available() else pretend_cuda() as counters:
        yield counters


@pytest.fixture
def reloaded(tmp_path):
    import tracenorm_torch as tn

    def save_and_load(model):
        model.save(tmp_path / "model")
        return tn.load(tmp_path / "model")

    return save_and_load

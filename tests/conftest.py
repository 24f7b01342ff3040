import os
import signal

os.environ.setdefault("OMP_NUM_THREADS", "1")  # test problems are small, and workers run side by side
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
import torch

from tests.pretend_cuda import Counters, pretend_cuda


def pytest_configure():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it, and tests send Ctrl-C


def pytest_make_parametrize_id(val, argname):
    """Bytes may hold a time stamp, as gzip's do, and parallel workers must agree on the tests' names."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture
def gpu():
    """CUDA for one test: a real GPU if there is one (its counters stay at zero), else a model of CUDA's rules."""
    if torch.cuda.is_available():
        yield Counters()
    else:
        with pretend_cuda() as counters:
            yield counters

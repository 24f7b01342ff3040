"""The tests that use a GPU, for gpu.py. This file is also the pytest plugin that picks them.

PYTEST_DONT_REWRITE, since it is imported before pytest starts.
"""

import os
import sys
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

import pytest

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
FIXTURES = {"gpu", "tf32_device"}
SIGNS = (*FIXTURES, "cuda")  # a file with none of these words is not even imported
REFERENCES = ("cvxpy",)  # libraries that only some tests in a file need
MOST_WORKERS = 8  # each takes about a gigabyte of the GPU
MESSAGE_LENGTH = 2000


class Missing(ModuleType):
    """It stands in for a library that is not installed, and skips any test that uses it."""

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        pytest.skip(f"needs {self.__name__}", allow_module_level=True)


def pytest_configure():
    for name in REFERENCES:
        if find_spec(name) is None:
            sys.modules[name] = Missing(name)


def pytest_ignore_collect(collection_path):
    is_test_file = collection_path.match("test_*.py")
    return True if is_test_file and not any(sign in collection_path.read_text("utf-8") for sign in SIGNS) else None


def pytest_collection_modifyitems(items):
    import torch

    fixtures = FIXTURES | ({"gpus"} if torch.cuda.device_count() > 1 else set())
    items[:] = [item for item in items if fixtures & set(item.fixturenames) or "softmax_kernel" in item.nodeid]


class Recorder:
    def __init__(self, tell):
        self.tell, self.counts, self.failures = tell, Counter(), {}

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self._record(report)

    def pytest_collectreport(self, report):
        if not report.passed:
            self._record(report)

    def _record(self, report):
        lacks_library = report.when == "collect" and "ModuleNotFoundError" in report.longreprtext
        outcome = "skipped" if lacks_library else report.outcome
        self.counts[outcome] += 1
        if outcome == "failed":
            self.failures[report.nodeid] = report.longreprtext[-MESSAGE_LENGTH:]
        self.tell(**self.counts, failures=self.failures)


def run_tests(tell):
    """What went wrong, if anything did."""
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"  # other plugins' warnings would be errors here
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), str(HERE), os.environ.get("PYTHONPATH")]))
    os.environ["OMP_NUM_THREADS"] = "1"
    options = ["-q", "--tb=short", "--continue-on-collection-errors", "-p", "no:cacheprovider", "-p", "gpu_tests"]
    if find_spec("xdist") and (workers := min(MOST_WORKERS, os.cpu_count() // 2)) > 1:
        options += ["-p", "xdist.plugin", f"--numprocesses={workers}", "--dist=worksteal"]
    recorder = Recorder(tell)
    code = pytest.main([*options, str(ROOT / "tests")], plugins=[recorder])
    if recorder.failures:
        return f"{len(recorder.failures)} failed"
    has_finished = code in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED) and recorder.counts["passed"]
    return None if has_finished else f"pytest ended with exit code {code}"

import ast
import importlib
import inspect
import io
import pickle
import re
import subprocess
import sys
import tomllib
import typing
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
import torch

import tracenorm_torch as tn
from tests.syntax import sources

ROOT = Path(__file__).parents[1]
HEAVY = {
    "h5py",
    "pyarrow",
    "transformers",
    "matplotlib",
    "numba",
    "pandas",
    "PIL",
    "scipy",
    "sklearn",
    "timm",
    "triton",
    "torchvision",
    "torch._dynamo",
}


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, tracenorm_torch as tn; tn.nn, tn.optim; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert "tracenorm_torch.optim" in loaded.stdout.split() and not HEAVY & set(loaded.stdout.split())
    assert not {"tracenorm_torch.features", "tracenorm_torch.io"} & set(loaded.stdout.split())


def test_every_library_imported_is_declared_with_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [extra for name, extra in project["optional-dependencies"].items() if name not in ("test", "benchmarks")]
    requirements = project["dependencies"] + [requirement for extra in extras for requirement in extra]
    declared = {re.match(r"([\w-]+)>=\d", requirement)[1] for requirement in requirements}
    modules = set()
    for nodes in sources().values():
        for node in nodes:
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules.add((getattr(node, "module", None) or node.names[0].name).partition(".")[0])
    outside, owners = modules - sys.stdlib_module_names - {"tracenorm_torch"}, packages_distributions()
    assert {owners.get(module, [module])[0].lower() for module in outside} <= declared


def test_no_function_changes_the_warning_filters():
    """They are the process's, so even a `catch_warnings` block is unsafe beside other threads."""
    found = set()
    for file, nodes in sources().items():
        functions = [node for node in nodes if isinstance(node, ast.FunctionDef)]
        names = {getattr(node, "attr", None) for function in functions for node in ast.walk(function)}
        if names & {"catch_warnings", "simplefilter", "filterwarnings"}:
            found.add(file.as_posix())
    assert not found


@pytest.mark.parametrize("space", ["", "features", "io", "linalg", "losses", "nn", "optim", "penalties", "sklearn"])
def test_public_classes_are_pickled_under_their_public_names(space):
    module = importlib.import_module(f".{space}", "tracenorm_torch")
    classes = [thing for name in module.__all__ if inspect.isclass(thing := getattr(module, name))]
    assert {cls.__module__ for cls in classes} == {module.__name__}
    for cls in classes:
        assert pickle.loads(pickle.dumps(cls)) is cls
        typing.get_type_hints(cls)  # it looks an annotation in quotes up in the module that the class reports


def test_torch_loads_a_whole_model_once_its_class_is_allowed():
    model, file = tn.LowRankLinear.from_sizes(4, 3, rank=2), io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    with torch.serialization.safe_globals([tn.LowRankLinear]):
        assert torch.equal(torch.load(file, weights_only=True).weight, model.weight)

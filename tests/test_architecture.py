"""The rules of docs/contributing.md, read off the source."""

import ast
import graphlib
from collections import Counter, defaultdict

from tests.syntax import PACKAGE, sources

LAYERS = [
    {"__init__", "__main__", "cli"},
    {"sklearn", "nn", "optim", "plot"},
    {"matrix", "vector", "robust"},
    {"selection"},
    {"models"},
    {"io", "features"},
    {"driver"},
    {"losses", "penalties"},
    {"storage", "targets", "labels"},
    {"linalg"},
    {"runtime"},
    {"checks", "moved", "__version__"},
]
PROBLEMS = {"matrix", "vector", "robust"}
MOST_FILES_A_FOLDER = 16


def imports():
    """Pairs of a source file and a dotted name that it imports."""
    for file, nodes in sources().items():
        for node in nodes:
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((file, prefix + alias.name) for alias in node.names)


def depth(part):
    return {name: index for index, layer in enumerate(LAYERS) for name in layer}[part]


def test_imports_point_one_way():
    ours = [(file, name.split(".")[1]) for file, name in imports() if name.startswith("tracenorm_torch.")]
    pairs = [(file, file.parts[0].removesuffix(".py"), part) for file, part in ours]
    assert [(str(file), part) for file, own, part in pairs if depth(part) < depth(own)] == []
    assert [str(file) for file, own, part in pairs if own != part and {own, part} <= PROBLEMS] == []


def test_one_module_talks_to_torch_distributed():
    assert {file.name for file, name in imports() if name.startswith("torch.distributed")} == {"collectives.py"}


def module_of(file):
    return ".".join([PACKAGE.name, *file.with_suffix("").parts]).removesuffix(".__init__")


def test_no_modules_import_each_other_in_a_cycle():
    modules, needs = {module_of(file) for file in sources()}, defaultdict(set)
    for file, name in imports():
        needs[module_of(file)].add(name if name in modules else name.rpartition(".")[0])
    assert set(graphlib.TopologicalSorter(needs).static_order()) >= needs.keys()  # a cycle raises, and is named


def test_no_folder_is_crowded():
    counts = Counter(str(file.parent) for file in sources())
    assert {folder: count for folder, count in counts.items() if count > MOST_FILES_A_FOLDER} == {}


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for file, nodes in sources().items():
        for name in (node.name for node in nodes if isinstance(node, ast.ClassDef)):
            homes[name].append(str(file))
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}

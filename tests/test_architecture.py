"""The rules of docs/architecture.md, read off the source."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "tracenorm_torch"
LAYERS = [
    {"__init__", "__main__", "cli"},
    {"sklearn", "nn", "optim", "plot"},
    {"matrix", "vector", "robust"},
    {"selection"},
    {"models"},
    {"io", "features"},
    {"driver"},
    {"losses", "penalties"},
    {"storage", "targets"},
    {"linalg"},
    {"runtime"},
    {"checks", "moved", "__version__"},
]
WINGS = {"matrix", "vector", "robust"}


def imports():
    """Pairs of a source file and a dotted name that it imports, at any depth."""
    for file in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((file.relative_to(PACKAGE), prefix + alias.name) for alias in node.names)


def depth(part):
    return {name: index for index, layer in enumerate(LAYERS) for name in layer}[part]


def test_imports_point_one_way():
    ours = [(file, name.split(".")[1]) for file, name in imports() if name.startswith("tracenorm_torch.")]
    pairs = [(file, file.parts[0].removesuffix(".py"), part) for file, part in ours]
    assert [(str(file), part) for file, own, part in pairs if depth(part) < depth(own)] == []
    assert [str(file) for file, own, part in pairs if own != part and {own, part} <= WINGS] == []


def test_one_module_talks_to_torch_distributed():
    assert {file.name for file, name in imports() if name.startswith("torch.distributed")} == {"collectives.py"}

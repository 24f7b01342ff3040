"""The package's source, parsed once for all the tests that read it."""

import ast
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "tracenorm_torch"


@cache
def sources():
    """The nodes of each source file, at any depth, by its path in the package."""
    files = sorted(PACKAGE.rglob("*.py"))
    return {file.relative_to(PACKAGE): list(ast.walk(ast.parse(file.read_text("utf-8")))) for file in files}

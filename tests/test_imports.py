"""Imports point one way: each part of the package knows only the parts before it."""

import ast
from pathlib import Path

import pytest

import pyro_hams

PACKAGE = Path(pyro_hams.__file__).parent
HELPERS = (
    "autocorrelation caching components devices errors memory seeding thresholds tolerances "
    "trees turns version"
)
LAYERS = [
    HELPERS,
    "threads",
    "compiler",
    "model",
    "target",
    "mcmc",
    "reparam theory",
    "adaptation diagnostics",
    "run",
    "export",
    "__init__",
    "gpu_problems",
    "check_gpu",
]
FREE_OF_PYRO = {"compiler", "dynamics", "metrics", "mass_matrix"}
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts.split()}
FILES = sorted(PACKAGE.rglob("*.py"))


def get_part(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


def list_imports(file):
    """Yield the dotted name of everything that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", sorted({get_part(file) for file in FILES}))
def test_a_part_imports_only_those_below_it(part):
    for file in (file for file in FILES if get_part(file) == part):
        for package, *rest in (name.split(".") for name in list_imports(file)):
            if package == "pyro_hams" and rest[0] != part:
                assert LEVEL[rest[0]] < LEVEL[part], f"{file.name} imports {rest[0]}"
            if FREE_OF_PYRO & set(file.relative_to(PACKAGE).parts):
                assert package != "pyro", f"{file.name} imports Pyro"


def test_every_folder_of_the_package_has_one_of_tests():
    folders = {get_part(file) for file in FILES if file.parent != PACKAGE}
    assert folders <= {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}

"""The name of a public class says which class is meant, in any file of the package."""

import ast
from collections import defaultdict
from pathlib import Path

import pyro_hams

PACKAGE = Path(pyro_hams.__file__).parent


def test_no_two_public_classes_share_a_name():
    files_by_name = defaultdict(set)
    for file in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                files_by_name[node.name].add(str(file.relative_to(PACKAGE)))
    assert "HAMS" in files_by_name
    assert {name: files for name, files in files_by_name.items() if len(files) > 1} == {}

"""The rules of the source tree that import-linter cannot hold."""

import ast
from collections import defaultdict

import pytest

from tests.support import ROOT

MAX_MODULES = 15
SOURCES = sorted(
    {path.resolve() for top in ("xgpt", "stages", "transport", "cuda", "tools") for path in (ROOT / top).rglob("*.py")}
)
FOLDERS = sorted({path.parent for path in SOURCES})


@pytest.fixture(scope="module")
def trees():
    return {path: ast.parse(path.read_text()) for path in SOURCES}


def test_no_folder_has_more_than_fifteen_modules():
    sizes = {folder: sum(path.name != "__init__.py" for path in folder.glob("*.py")) for folder in FOLDERS}
    assert {folder: size for folder, size in sizes.items() if size > MAX_MODULES} == {}


def test_every_module_and_package_says_its_job(trees):
    assert [path for path, tree in trees.items() if not ast.get_docstring(tree)] == []


def test_one_name_is_one_type(trees):
    places = defaultdict(list)
    for path, tree in trees.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(path)
    assert len(places) > 100
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}

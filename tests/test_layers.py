"""Imports run one way."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "ssrjax"
LAYERS = """
_core _math _solve _integrate _execute _distributions,_systems _reliability _fit _intervals _diagnostics
_design,_simulation _io datasets plot _report _cli
"""
LEVEL = {name: level for level, names in enumerate(LAYERS.split()) for name in names.split(",")}


def imported(source, folder):
    """The full name of everything that a module of `folder` imports, in any form and at any depth."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ["ssrjax", folder][: 3 - node.level] if node.level else []
            yield from (".".join([*base, *filter(None, [node.module]), alias.name]) for alias in node.names)


def test_every_form_of_import_is_seen():
    source = "import ssrjax._io.text\nfrom ssrjax import plot\nfrom . import data\ndef f():\n    from .._cli import app"
    assert set(imported(source, "_fit")) == {"ssrjax._io.text", "ssrjax.plot", "ssrjax._fit.data", "ssrjax._cli.app"}


@pytest.mark.parametrize("folder", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")))
def test_a_folder_imports_only_from_those_before_it(folder):
    names = {name for path in (PACKAGE / folder).glob("*.py") for name in imported(path.read_bytes(), folder)}
    others = {name.split(".")[1] for name in names if name.startswith("ssrjax.")} & set(LEVEL) - {folder}
    assert not [name for name in others if LEVEL[name] >= LEVEL[folder]]

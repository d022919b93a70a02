"""Imports run one way."""

import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "ssrjax"
LAYERS = "_numerics _distributions,_systems _evaluation _inference _simulation,_design _io,datasets plot _analysis _cli"
LEVEL = {name: level for level, names in enumerate(LAYERS.split()) for name in names.split(",")}


@pytest.mark.parametrize("folder", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")))
def test_a_folder_imports_only_from_those_before_it(folder):
    text = "".join(path.read_text(encoding="utf-8") for path in (PACKAGE / folder).glob("*.py"))
    imported = set(re.findall(r"(?:from|import) ssrjax\.(\w+)", text)) - {folder}
    assert not [name for name in imported if LEVEL[name] >= LEVEL[folder]]

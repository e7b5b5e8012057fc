"""The site builds without a warning, and its reference has every public name."""

import ast
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.released.surface import ADAPTERS, PACKAGES, public_names

pytestmark = pytest.mark.wide

ROOT = Path(__file__).parents[2]


def names_in_source(module):
    """The `__all__` of a module, without importing the toolkit that it needs."""
    source = Path(importlib.util.find_spec(module).origin).read_text(encoding="utf-8")
    names = ast.literal_eval(re.search(r"^__all__ = (\[.*?])", source, re.M | re.S)[1])
    return {f"{module}.{name}" for name in names}


def test_no_public_name_is_missing_from_the_reference(tmp_path):
    pytest.importorskip("mkdocstrings")
    pytest.importorskip("torchmetrics")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    page = (tmp_path / "reference.html").read_text(encoding="utf-8")
    entries = set(re.findall(r'<h\d id="(torchdiva[\w.]*)"', page))

    # A class's plain attributes are described in its own entry.
    expected = {
        name
        for package in PACKAGES
        for name, value in public_names(package)
        if callable(value) or isinstance(value, property)
    }
    for adapter in ADAPTERS:
        expected |= names_in_source(adapter)
    assert {"torchdiva.FrontEnd.pretrained", "torchdiva.adapters.espnet.register"} <= expected
    assert expected - entries == set()

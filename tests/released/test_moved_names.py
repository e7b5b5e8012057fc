"""The modules of earlier releases can still be imported, in every way."""

import importlib
import pkgutil
import subprocess
import sys

import pytest

import torchdiva
from torchdiva._compat import MOVED, OLD_MODULES


@pytest.mark.parametrize("old", MOVED)
def test_every_moved_name_is_found(old):
    assert pkgutil.resolve_name(f"torchdiva.{old}")


@pytest.mark.parametrize("old", sorted(OLD_MODULES))
def test_no_file_hides_an_old_module(old):
    assert not hasattr(importlib.import_module(f"torchdiva.{old}"), "__file__")


def test_a_copy_of_the_released_recognition_recipe_finds_its_imports():
    from torchdiva.audio.base import AudioError
    from torchdiva.trained import storage

    from torchdiva import precision
    from torchdiva.io.audio import base

    assert AudioError is base.AudioError
    assert callable(precision.full)
    assert callable(storage.read)


def test_an_old_module_gives_the_same_class():
    from torchdiva.front_end import FrontEnd
    from torchdiva.long_form.extraction import extract_long

    assert (FrontEnd, extract_long) == (torchdiva.FrontEnd, torchdiva.extract_long)
    assert torchdiva.layer.FastDIVA is torchdiva.FastDIVA


def test_a_name_that_never_was_is_refused():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("torchdiva.back_end")
    with pytest.raises(ImportError):
        from torchdiva.front_end import BackEnd  # noqa: F401
    assert not hasattr(torchdiva, "back_end")


@pytest.mark.wide
def test_importing_the_front_end_registers_the_operators():
    program = "import torch, torchdiva.front_end; torch.ops.torchdiva.extract.default"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0

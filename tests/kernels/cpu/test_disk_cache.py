"""The compiled loops run whatever becomes of their cache."""

import errno
import importlib
import os
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numba
import pytest
from numba.core.codegen import JITCPUCodegen

from torchdiva.kernels.cpu import disk_cache
from torchdiva.kernels.cpu.compiler import compiled


def double(x):
    return 2 * x


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def comes_from_the_cache(function=double):
    loop = compiled(function)
    assert loop(21) == 42
    return bool(loop.stats.cache_hits)


@pytest.mark.parametrize("step", ["write_bytes", "replace"])
def test_a_full_quota_leaves_no_file(folder, monkeypatch, step):
    def fail(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(Path, step, fail)
    assert not comes_from_the_cache()
    assert not list(folder.rglob("*.*"))


def test_a_damaged_cache_is_made_anew(folder):
    assert not comes_from_the_cache()
    (path,) = folder.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:40])
    assert not comes_from_the_cache()
    assert comes_from_the_cache()


def test_a_change_to_a_helper_in_another_file_is_noticed(monkeypatch):
    assert not comes_from_the_cache()
    assert comes_from_the_cache()
    monkeypatch.setattr(disk_cache, "_version", lambda: 0)
    assert not comes_from_the_cache()


def test_machines_with_different_cpus_never_share_a_file(folder, monkeypatch):
    assert not comes_from_the_cache()
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    with monkeypatch.context() as patch:
        patch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("another", "cpu", "+avx512f"))
        assert not comes_from_the_cache()
    assert len(list(folder.rglob("*.*"))) == 2 * len(before)
    assert all(path.read_bytes() == content for path, content in before.items())
    assert comes_from_the_cache()


@pytest.fixture
def image(monkeypatch):
    """A folder that anybody may read, with a loop and a home in it."""
    with tempfile.TemporaryDirectory() as name:
        Path(name, "loop.py").write_text("def double(x):\n    return 2 * x\n")
        monkeypatch.setenv("XDG_CACHE_HOME", f"{name}/home")
        monkeypatch.syspath_prepend(name)
        yield Path(name)
    sys.modules.pop("loop", None)


@contextmanager
def unable_to_write(folder):
    """Root may write anywhere, so it becomes nobody."""
    paths, user = [folder, *folder.rglob("*")], os.geteuid()
    for path in paths:
        path.chmod(0o555)
    os.seteuid(user or 65534)
    try:
        with pytest.raises(PermissionError):
            (folder / "probe").touch()
        yield
    finally:
        os.seteuid(user)
        for path in paths:
            path.chmod(0o755)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's permissions")
@pytest.mark.parametrize("has_scratch", [False, True])
@pytest.mark.parametrize("is_moved", [False, True])
def test_a_read_only_cache_is_used(image, monkeypatch, is_moved, has_scratch):
    function = importlib.import_module("loop").double
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(image / "cache") if is_moved else "")
    assert [comes_from_the_cache(function) for _ in range(2)] == [False, True]
    with unable_to_write(image), tempfile.TemporaryDirectory() as scratch:
        if has_scratch and is_moved:
            monkeypatch.setenv("XDG_CACHE_HOME", scratch)
        elif has_scratch:
            monkeypatch.setattr(numba.config, "CACHE_DIR", scratch)
        assert comes_from_the_cache(function)
        assert compiled(function)(0.25) == 0.5  # What the cache lacks is still compiled.
        assert bool([*Path(scratch).rglob("*.nbc")]) == has_scratch

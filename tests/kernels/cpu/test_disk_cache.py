"""The compiled loops run whatever becomes of their cache."""

import errno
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


def comes_from_the_cache():
    loop = compiled(double)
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

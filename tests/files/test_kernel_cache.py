"""The compiled loops run whatever becomes of their cache."""

import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from torchdiva.kernels import compiler
from torchdiva.kernels.compiler import compiled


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


@pytest.mark.parametrize("step", ["_save_index", "_save_data"])
def test_a_full_quota_leaves_no_index_of_unsaved_code(folder, monkeypatch, step):
    def fail(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(IndexDataCacheFile, step, fail)
    assert not comes_from_the_cache()
    assert not list(folder.rglob("*.nbi"))


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_made_anew(folder, pattern):
    assert not comes_from_the_cache()
    (path,) = folder.rglob(pattern)
    path.write_bytes(path.read_bytes()[:40])
    assert not comes_from_the_cache()
    assert comes_from_the_cache()


def test_a_change_to_a_helper_in_another_file_is_noticed(monkeypatch):
    assert not comes_from_the_cache()
    assert comes_from_the_cache()
    monkeypatch.setattr(compiler, "_checksum", lambda: 0)
    assert not comes_from_the_cache()

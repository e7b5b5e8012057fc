"""A small job does not wait for the compiler, and `torchdiva compile` gets that wait over with."""

import os
import subprocess
import sys

import numba
import pytest
import soundfile
import torch

from tests.support.scenes import RATE, talker_in_noise
from tests.support.signals import relative_error
from torchdiva import FrontEnd
from torchdiva.cli import main
from torchdiva.kernels.cpu.compiler import compiled
from torchdiva.kernels.deferring import deferring, loop_or_definition


def double(x):
    return 2 * x


def test_the_definition_stands_in_until_the_allowance_is_spent(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    loop = compiled(double)
    with deferring(1e-12):
        assert [loop_or_definition(loop, str, 21) for _ in range(2)] == ["21", 42]
    with deferring(100):  # By now it is in the cache.
        assert loop_or_definition(compiled(double), str, 21) == 42


@pytest.mark.wide
def test_the_first_small_job_compiles_nothing_and_gives_the_same(tmp_path):
    x = talker_in_noise()[0]
    soundfile.write(tmp_path / "in.wav", x.T, RATE, "FLOAT")
    command = [sys.executable, "-m", "torchdiva", "extract", tmp_path / "in.wav", "-o"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    printed = subprocess.check_output([*command, tmp_path / "out.wav"], env=environment, text=True)
    assert "torchdiva compile" in printed
    assert not list(tmp_path.rglob("*.nbc"))
    found = torch.from_numpy(soundfile.read(tmp_path / "out.wav")[0])
    assert relative_error(found, FrontEnd(RATE)(x)[0]) < 1e-3


@pytest.mark.wide
def test_after_compiling_no_call_lacks_a_loop():
    assert main(["compile", "--training"]) == 0
    x, _ = talker_in_noise()
    with deferring(100) as deferral, torch.no_grad():
        FrontEnd.pretrained(dereverberate=True, sample_rate=RATE)(x)
        FrontEnd(RATE)(x + 1, torch.tensor(20000))
    assert deferral.spent == 0

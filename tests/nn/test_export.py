"""The programs that the manual exports load in a new process, and give the front end's output."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.support.signals import relative_error

pytestmark = pytest.mark.wide

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/export.md").read_text(encoding="utf-8")
BLIND, LOADING, TRAINED = re.findall(r"```py\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize(
    "exporting",
    [pytest.param(BLIND, id="blind"), pytest.param(TRAINED, id="trained", marks=pytest.mark.slow)],
)
def test_an_exported_program_runs_in_another_process(exporting, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    names = {}
    exec(exporting, names)
    script = f"import torch\ntorch.manual_seed(0)\n{LOADING}torch.save((waveform, voice), 'run.pt')"
    subprocess.run([sys.executable, "-c", script], check=True)
    waveform, voice = torch.load("run.pt")
    assert voice.shape == (1, 1, 50000)
    with torch.no_grad():
        assert relative_error(voice, names["front_end"](waveform)) < 1e-3

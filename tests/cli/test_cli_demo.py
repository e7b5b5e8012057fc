import re
from pathlib import Path

import pytest
import torch

from tests.corpus.corpus_helpers import load
from torchdiva.cli import main
from torchdiva.demo import comparison
from torchdiva.demo.scene import load_speech

pytestmark = pytest.mark.wide


def test_the_demo_prints_the_gains_of_the_files_it_writes(tmp_path, monkeypatch, capsys):
    bss_eval = pytest.importorskip("fast_bss_eval.numpy")
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    rows = re.findall(r"([+-]\d+\.\d) dB +(\S+)", capsys.readouterr().out)
    talker = load("torchdiva-demo/talker.wav")

    def sdr(path):
        return bss_eval.sdr(talker[None], load(path)[None]).item()

    static, dynamic = gains = [sdr(path) - sdr("torchdiva-demo/microphone.wav") for _, path in rows]
    assert [float(printed) for printed, _ in rows] == pytest.approx(gains, abs=0.06)
    assert dynamic > max(7, static + 2)
    assert load("torchdiva-demo/mixture.wav").shape == (len(talker), 6)
    assert Path("torchdiva-demo/spectrograms.png").read_bytes().startswith(b"\x89PNG")

    speech = torch.from_numpy(load_speech())
    heard, dry = (torch.as_tensor(load(f"torchdiva-demo/distant{end}.wav")) for end in ("", "_dry"))
    assert comparison.sdr(speech, dry.double()) > comparison.sdr(speech, heard.double()) + 6

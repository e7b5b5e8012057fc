import re
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.image import imread

from tests.support.recordings import load
from torchdiva.cli import main
from torchdiva.demo import comparison
from torchdiva.demo.scene import load_speech, make_conversation

pytestmark = pytest.mark.wide


def test_the_demo_prints_the_gains_of_the_files_it_writes(tmp_path, monkeypatch, capsys):
    bss_eval = pytest.importorskip("fast_bss_eval.numpy")
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    rows = re.findall(r"([+-]\d+\.\d) dB +(\S+)", printed)
    comparison.check_folder(Path("torchdiva-demo"))  # A second run would know them all.
    assert {p.name for p in Path("torchdiva-demo").glob("*.*")} - {*comparison._FILES} == {
        f"conversation_{n}.wav" for n in (1, 2, 3)
    }
    talker = load("torchdiva-demo/talker.wav")

    def sdr(path):
        return bss_eval.sdr(talker[None], load(path)[None]).item()

    static, dynamic = gains = [sdr(path) - sdr("torchdiva-demo/microphone.wav") for _, path in rows]
    assert [float(gain) for gain, _ in rows] == pytest.approx(gains, abs=0.06)
    assert dynamic > max(7, static + 2)
    assert load("torchdiva-demo/mixture.wav").shape == (len(talker), 6)
    assert Path("torchdiva-demo/spectrograms.png").read_bytes().startswith(b"\x89PNG")
    before, after = np.array_split(imread("torchdiva-demo/before_and_after.jpg"), 2, axis=1)
    assert after.mean() < 0.9 * before.mean()  # Noise is bright.

    speech = torch.from_numpy(load_speech())
    heard, dry = (torch.as_tensor(load(f"torchdiva-demo/distant{end}.wav")) for end in ("", "_dry"))
    assert comparison.sdr(speech, dry.double()) > comparison.sdr(speech, heard.double()) + 6

    truth = make_conversation().activity
    talkers = re.findall(r"Talker \d +(.* s) +(\S+)", printed)
    for row, (times, path) in zip(truth, talkers, strict=True):
        edges = row.diff().nonzero()[:, 0] / 16000
        assert list(map(float, re.findall(r"[\d.]+", times))) == pytest.approx(edges, abs=0.5)
        voice = torch.as_tensor(load(path))
        assert voice[row].std() > 10 * voice[~row].std()
    assert Path("torchdiva-demo/conversation.png").read_bytes().startswith(b"\x89PNG")

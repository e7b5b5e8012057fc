"""The users' comparison runs, and the default earns its place on a walking talker."""

import os
import re
from importlib import resources
from pathlib import Path

import pytest
import soundfile
import torch

from recipes.benchmarks import compare, distant, echo, live, methods, speed, ways
from recipes.benchmarks.gradients import gradient_norm, precision_gap
from recipes.benchmarks.scenes import Stage, make_parser
from tests.support.signals import noise
from torchdiva import FastDIVA
from torchdiva.training.rooms import RATE

pytestmark = pytest.mark.wide


@pytest.fixture
def speech(tmp_path):
    clips = sorted((resources.files("torchdiva.demo") / "clips").glob("*.flac"))
    for speaker in (0, 1):
        speech = [sample for clip in clips[speaker:] for sample in soundfile.read(clip)[0]]
        soundfile.write(tmp_path / f"{speaker}-1-1.flac", speech[: 5 * RATE], RATE)
    return str(tmp_path)


def test_distant_takes_measured_responses(speech, tmp_path_factory, capsys):
    folder, decay = tmp_path_factory.mktemp("room"), 1e-3 ** torch.linspace(0, 1, 8000)
    for place in range(3):
        response = 0.05 * noise(2, 8000, dtype=torch.float32, seed=place) * decay
        response[:, 10 + place] = 0.9
        soundfile.write(folder / f"{place}.wav", response[:, : 8000 - place].T, RATE)
    options = [speech, "--rooms", "1", "--responses", str(folder)]
    with pytest.raises(SystemExit, match="Expected 6 channels"):
        distant.main(options)
    distant.main([*options, "--mics", "2"])
    header, microphone, *_, pretrained = map(str.split, capsys.readouterr().out.splitlines())
    assert header[-5] == "measured/quiet"
    assert float(pretrained[-5]) > float(microphone[-5]) + 5


def test_live_has_a_row_for_each_latency(speech, capsys):
    live.main([speech, "--rooms", "1", "--mics", "3", "--latencies", "0.4", "0.8"])
    _, microphone, *_, sooner, later = capsys.readouterr().out.splitlines()
    assert (sooner[:13], later[:13]) == ("stream, 0.4 s", "stream, 0.8 s")
    assert float(later.split()[-3]) > float(microphone.split()[-3]) + 3


def test_compare_prints_a_row_for_each_method(speech, capsys):
    compare.main([speech, "--rooms", "1", "--mics", "2", "--tasks", "masked"])
    ours, peer = capsys.readouterr().out.splitlines()[-2:]
    assert ours.startswith("torchdiva")
    assert peer.startswith("torchaudio SoudenMVDR")
    assert min(map(float, ours.split()[1:5])) > 0


def test_echo_prints_a_row_for_each_case(speech, tmp_path, capsys):
    soundfile.write(tmp_path / "2-1-1.flac", soundfile.read(tmp_path / "0-1-1.flac")[0][::-1], RATE)
    echo.main([speech, "--rooms", "1", "--mics", "2"])
    decibels = [float(x) for x in re.findall(r"([\d.-]+) dB", capsys.readouterr().out)]
    assert len(decibels) == 8
    assert min(decibels) > 10


def test_speed_shows_agreement_and_names_a_missing_device(capsys):
    speed.main(["--parts", "agreement"])
    differences = [float(x) for x in re.findall(r"\de-\d+", capsys.readouterr().out)]
    assert len(differences) == 10
    assert max(differences) < 2e-3
    with pytest.raises(SystemExit):
        speed.main(["--device", "cuda:99"])
    assert "cannot use the device cuda:99" in capsys.readouterr().err


def test_ways_has_a_row_for_each_backend_and_the_peer(capsys, monkeypatch):
    monkeypatch.setattr(ways, "JOBS", [job._replace(clips=1, seconds=2) for job in ways.JOBS[1:4]])
    speed.main(["--parts", "ways"])
    rows = [line[43:].split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert [row[0] for row in rows] == ["plain", "fused", "peer"] * 2 + ["plain", "fused"]
    assert [len(row) for row in rows] == [4, 4, 2, 3, 3, 2, 4, 4]
    assert all(float(error) < 0.02 for row in rows for error in row[1:-1])


def test_a_folder_without_speech_is_named(tmp_path):
    with pytest.raises(SystemExit, match=f"audio files in {tmp_path}"):
        compare.main([str(tmp_path)])


@pytest.mark.skipif("TORCHDIVA_DATA" not in os.environ, reason="needs TORCHDIVA_DATA")
def test_a_walking_talker_in_noise():
    speech = Path(os.environ["TORCHDIVA_DATA"]) / "librispeech" / "test"
    options = make_parser("").parse_args([str(speech), "--rooms=1"])
    scenes = Stage.from_options(options).scenes("noise/moving")
    ours, static = (compare.evaluate(x, scenes, "cpu") for x in (FastDIVA(), methods.five(1, 10)))
    assert ours.gain > max(4, static.gain + 2)
    assert precision_gap(scenes[0]) < 0.1
    few, many = (gradient_norm(FastDIVA(num_iterations=n), scenes[0]) for n in (4, 24))
    assert many < 5 * few

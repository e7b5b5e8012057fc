"""Calls give what they gave at commit 62190ab, and what it stored keeps opening."""

import shutil

import pytest
import torch

from tests.released import calls_62190ab as calls
from tests.released.calls_62190ab import CALLS, FOLDER
from tests.support.signals import relative_error
from torchdiva import theory
from torchdiva.cli import main
from torchdiva.corpus import Settings, read_reports
from torchdiva.functional.spatial.noise import Noise

RESULTS = torch.load(FOLDER / "results.pt")


def unpickled(name):
    return torch.load(FOLDER / f"{name}.pickle", weights_only=False)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_what_it_gave(name, monkeypatch):
    # That commit started guided separation without the level, and lost a turn that left no pause.
    monkeypatch.setattr(Noise, "speech_probability", lambda _, m: 0.5 + 0 * m.x.real[:, :1, :1])
    with torch.no_grad():
        found = calls.thinned(CALLS[name]())
    limit = 1e-6 if found.dtype == torch.float64 else 1e-3
    if name == "dereverberating, damaged":  # That commit examined it again after WPE.
        limit = 1e-2
    assert relative_error(found, RESULTS[name]) < limit


@pytest.mark.parametrize("version", [2, 3])
def test_a_pickled_front_end_equals_its_saved_model(version):
    pickled, saved = unpickled(f"model_{version}"), calls.model(f"model_{version}")
    assert repr(pickled) == repr(saved)
    assert torch.equal(pickled(calls.speech()), saved(calls.speech()))


def test_a_pickled_beamformer_still_repairs_and_filters():
    extraction = unpickled("extraction")
    beamformer, spec = extraction.beamformer, extraction.spec
    assert beamformer.health.faulty.any()
    assert beamformer.health.transient.any()
    assert relative_error(beamformer.apply(spec), extraction.extracted) < 1e-4
    assert relative_error(theory.estimate_isr(spec, beamformer), RESULTS["estimate_isr"]) < 1e-2


def test_a_pickled_stream_goes_on_where_it_stopped():
    rest = calls.damaged()[:2, 2 * calls.RATE : 5 * calls.RATE : 4][:, 1500:]
    found = calls.streamed(unpickled("stream"), rest)
    assert relative_error(found, RESULTS["resumed stream"]) < 1e-2


def test_a_folder_of_turns_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FOLDER, tmp_path / "stored"))
    settings, reports = unpickled("run")
    assert settings == Settings(encoding="pcm16", dereverberate=True)
    assert reports == read_reports("turns")
    flags = "-o turns --turns short.rttm --encoding pcm16 --dereverberate"
    assert main(["extract", "short.flac", *flags.split()]) == 0
    assert "0 done, 2 skipped" in capsys.readouterr().out

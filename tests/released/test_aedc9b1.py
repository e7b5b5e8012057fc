"""Calls give what they gave at commit aedc9b1, and what it stored keeps opening."""

import io
import shutil
import zipfile

import pytest
import torch

from tests.released import calls_aedc9b1 as calls
from tests.released.calls_aedc9b1 import CALLS, FOLDER, RATE
from tests.support.signals import relative_error
from torchdiva import FrontEnd
from torchdiva.cli import main

RESULTS = torch.load(FOLDER / "results.pt")


def unpickled(name):
    return torch.load(FOLDER / f"{name}.pickle", weights_only=False)


def short():
    return calls.damaged()[:3, 2 * RATE : 5 * RATE : 8]


@pytest.mark.sampled(6)
@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_what_it_gave(name):
    with torch.no_grad():
        found = calls.thinned(CALLS[name]())
    # The search among candidates magnifies the rounding of another processor.
    limit = 1e-2 if name.startswith(("recommended", "model")) else 1e-3
    assert relative_error(found, RESULTS[name]) < limit


def test_the_same_people_speak_at_the_same_times():
    found, expected = calls.turns()[:, :: RATE // 100], RESULTS["turns"]
    assert found.shape == expected.shape
    assert (found != expected).sum() < 0.05 * expected.sum()


def test_a_pickled_front_end_equals_its_saved_model():
    pickled, saved = unpickled("model_4"), FrontEnd.load(FOLDER / "model_4.pt")
    assert repr(pickled) == repr(saved)
    assert torch.equal(pickled(calls.clip()), saved(calls.clip()))


def test_a_pickled_beamformer_still_keeps_everyone():
    extraction = unpickled("extraction")
    assert relative_error(extraction.beamformer.apply(extraction.spec), extraction.extracted) < 1e-4


def test_a_pickled_stream_goes_on_where_it_stopped():
    found = calls.streamed(unpickled("stream"), short()[:2, 1500:])
    assert relative_error(found, RESULTS["resumed stream"]) < 1e-2


@pytest.mark.wide
@pytest.mark.skipif(torch.__version__ < "2.14", reason="a later torch exported it")
def test_an_exported_program_runs():
    with zipfile.ZipFile(FOLDER / "everyone.zip") as packed:
        program = torch.export.load(io.BytesIO(packed.read("everyone.pt2")))
    assert relative_error(program.module()(short()), RESULTS["exported"]) < 1e-3


@pytest.mark.wide
def test_a_folder_of_transcripts_resumes(tmp_path, monkeypatch):
    pytest.importorskip("transformers")
    from torchdiva.adapters.transformers import Recognizer
    from torchdiva.transcription import transcribe

    monkeypatch.chdir(shutil.copytree(FOLDER, tmp_path / "stored"))
    monkeypatch.delattr(Recognizer, "phrases")  # All words must come from the journal.
    found = transcribe("talk.flac", "words", recognizer="openai/whisper-tiny", language="en")
    assert found == unpickled("transcripts")
    for name in ("talk.json", "talk.srt", "talk.txt", "transcripts.jsonl"):
        assert (tmp_path / "stored/words" / name).read_bytes() == (
            FOLDER / "words" / name
        ).read_bytes()


def test_a_diarised_folder_resumes_with_its_own_turns(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FOLDER, tmp_path / "stored"))
    flags = "-o words/turns --diarize --model pretrained --dereverberate"
    assert main(["extract", "talk.flac", *flags.split()]) == 0
    printed = capsys.readouterr()
    assert "0 done, 4 skipped" in printed.out
    assert "warning" not in printed.err

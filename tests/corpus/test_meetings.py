"""Meetings as people bring them: odd names, corrections, crowds, and several arrays."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from tests.support.meetings import ROOM, assert_holds, assert_is_kaldi_folder, rttm, table, write
from tests.support.recordings import (
    RATE,
    load,
    mixture,
    save,
    save_channels,
    statuses,
    visible_files,
)
from torchdiva import FrontEnd
from torchdiva.cli import main
from torchdiva.corpus import Settings, extract, read_reports
from torchdiva.corpus.extracting import Extractor
from torchdiva.corpus.planning.memory import cost
from torchdiva.corpus.planning.tasks import overlaps
from torchdiva.io.audio.writing import write_audio
from torchdiva.io.fonts import legible
from torchdiva.nn.long_form.extraction import Piece

pytestmark = pytest.mark.wide

needs_data = pytest.mark.skipif("TORCHDIVA_DATA" not in os.environ, reason="needs TORCHDIVA_DATA")


@pytest.fixture
def calls(monkeypatch):
    """The samples and the talkers of each window. Every voice is then the first channel."""
    front_end, seen = FrontEnd(8000), []

    def pick(self, mixture, window, task):
        health = front_end.extract(torch.randn(len(mixture), 999)).beamformer.health
        talkers = {turn.talker for turn, span in task.activity if overlaps(span, window)}
        seen.append((len(window), len(talkers)))
        return dict.fromkeys(talkers, Piece(mixture, mixture[:1], health))

    monkeypatch.setattr(Extractor, "extract_talkers", pick)
    return seen


@needs_data
def test_the_sample_files_give_the_same_voices(corpus, out):
    audio, voices = save(corpus / "team call.wav", mixture(12)), {}
    for path in Path(os.environ["TORCHDIVA_DATA"], "turns", "read").iterdir():
        reports = extract(audio, out / path.name, turns=path, settings=Settings(rate=8000))
        reports.sort(key=lambda report: report.start)
        first = (0, 4.25) if path.stem == "past-both-ends" else (0.5, 3.75)
        assert [(r.start, r.duration) for r in reports] == [
            first,
            (3.8, 3.2),
            (7.5, 2.25),
            (9.5, 2.5),
        ]
        assert_is_kaldi_folder(out / path.name)
        if path.suffix in (".json", ".stm", ".TextGrid"):
            assert "morning, shall we start" in table(out / path.name / "text").values()
        voices[path.stem] = np.concatenate([load(out / path.name / r.outputs[0]) for r in reports])
    del voices["past-both-ends"]
    assert all(np.array_equal(voice, voices["clean"]) for voice in voices.values())


@needs_data
def test_the_refused_sample_files_get_their_cause(corpus, out, capsys):
    audio = save(corpus / "team call.wav", mixture(12))
    for path in Path(os.environ["TORCHDIVA_DATA"], "turns", "refused").iterdir():
        assert main(["extract", str(audio), "-o", str(out), "--turns", str(path)]) == 1
        assert path.stem.replace("-", " ") in capsys.readouterr().err.replace(str(path), "")


def test_times_in_milliseconds_fail_even_where_they_fit(corpus, out, calls):
    turns = write(corpus / "a.csv", "start,end,speaker", "0,5,ann", "900,2000,bob", "2500,5900,ann")
    reports = extract(save(corpus / "room.wav", ROOM), out, turns=turns)
    assert ["milliseconds" in report.error for report in reports] == [True] * 3


def test_turns_just_past_the_ends_are_trimmed(corpus, out, calls):
    turns = rttm(corpus, ("ann", -0.1, 1), ("ann", 5, 6.5))
    first, last = extract(save(corpus / "room.wav", ROOM), out, turns=turns, tracks=True)
    assert_holds(out / first.outputs[0], "ann", 0, 1)
    assert_holds(out / last.outputs[0], "ann", 5, 6)
    assert (first.start, first.recording, last.duration) == (0, "room", 1)


def test_an_older_folder_with_a_padded_turn_resumes_and_gets_its_tracks(corpus, out, calls, capsys):
    audio, turns = save(corpus / "room.wav", ROOM), rttm(corpus, ("ann", 5, 6.05))
    (report,) = extract(audio, out, turns=turns)
    assert report.name == "room-ann-00005000-00006050"
    write_audio(out / report.outputs[0], torch.ones(1, round(1.05 * RATE)), RATE)
    entry = json.loads((out / "report.jsonl").read_text())
    write(out / "report.jsonl", json.dumps({k: v for k, v in entry.items() if k != "recording"}))
    (report,) = extract(audio, out, turns=turns, tracks=True)
    assert (report.status, report.recording, capsys.readouterr().err) == ("skipped", "room", "")
    assert load(out / "tracks/room.ann.wav").sum() == RATE


def test_talkers_whose_names_differ_a_little_get_their_own_tracks(corpus, out, calls):
    names = ["राम", "रीम", "ปู", "ปี", "Anna Müller", "O'Neil", "who?", "who!", "Zoë", "Zoe\u0308"]
    labels = [*names[:4], "Anna_Müller", "O_Neil", "who%3F", "who%21", "Zoë", "Zoe%CC%88"]
    turns = rttm(corpus, *((name, n / 2, n / 2 + 0.5) for n, name in enumerate(names)))
    reports = extract(save(corpus / "room.wav", ROOM), out, turns=turns, tracks=True)
    assert {p.name for p in (out / "tracks").iterdir()} == {f"room.{x}.wav" for x in labels}
    assert {r.talker_name: r.talker for r in reports} == {x: x.replace(" ", "_") for x in names}
    assert_is_kaldi_folder(out)


@pytest.mark.parametrize("name", ["my room", "my_room", "my room.wav", "waveform", "audio_16k"])
def test_one_name_belongs_to_the_one_recording(corpus, out, calls, capsys, name):
    audio = save(corpus / "my room.wav", ROOM)
    (report,) = extract(audio, out, turns=rttm(corpus, ("ann", 1, 2, name)))
    assert (report.status, report.recording) == ("done", "my room")
    assert ("the only recording" in capsys.readouterr().err) == (name == "audio_16k")
    assert_is_kaldi_folder(out)


def test_among_several_recordings_a_name_must_match(corpus, out, calls):
    for name in ("a", "b c"):
        save(corpus / f"{name}.wav", ROOM)
    (report,) = extract(corpus, out, turns=write(corpus / "b c.txt", "1\t2\tann"))
    assert (report.status, report.recording) == ("done", "b c")
    assert "not among" in extract(corpus, out, turns=rttm(corpus, ("ann", 1, 2)))[0].error


def test_a_talkers_name_makes_no_folder_and_no_boxes(corpus, out, calls, recwarn):
    turns = rttm(corpus, ("host/guest", 0, 1), ("张伟", 1, 2), ("..\\up", 2, 3))
    reports = extract(save(corpus / "room.wav", ROOM), out, turns=turns, plot=True)
    assert {r.talker for r in reports if r.status == "done"} == {"host/guest", "张伟", "..\\up"}
    assert not [name for name in visible_files(out) if "/" in name]
    assert not [warning for warning in recwarn if "Glyph" in str(warning.message)]
    assert legible("张伟 é")[0] in ("张伟 é", "ZhangWei é")


def test_overwriting_removes_the_old_turns_of_that_recording_and_nothing_else(
    corpus, out, calls, capsys
):
    room, hall = (save(corpus / f"{name}.wav", ROOM) for name in ("room", "hall"))
    (other,) = extract(hall, out, turns=rttm(corpus, ("bob", 0, 1, "hall")), tracks=True)
    old = rttm(corpus, ("ann", 0, 1), ("bob", 1, 2), ("bob", 3, 4), ("bob", 9, 10))
    write(old, old.read_text(), "nonsense")
    extract(room, out, turns=old, tracks=True)
    mine = [save(out / "room-bob-00003000-00004000.wav"), save(out / "room-cat-0-1.wav")]
    corrected, before = rttm(corpus, ("ann", 0, 2)), set(visible_files(out))
    extract(room, out, turns=corrected)
    assert before < set(visible_files(out))
    assert "--overwrite removes them" in capsys.readouterr().err
    (new,) = extract(room, out, turns=corrected, tracks=True, overwrite=True)
    assert {name for name in visible_files(out) if name.endswith(".wav")} == {
        *(*other.outputs, "tracks/hall.bob.wav", *new.outputs, "tracks/room.ann.wav"),
        *(path.name for path in mine),
    }
    assert statuses(read_reports(out)) == {other.name: "done", new.name: "done"}


@pytest.mark.parametrize("talkers", [("spk", "spk-0"), ("a", "a+b", "a(2)"), ("a/b", "aZ")])
def test_the_lists_sort_as_kaldi_demands(corpus, out, calls, talkers):
    rows = (f"room 1 {who} {n} {n + 1} {'hi' * n}" for who in talkers for n in (0, 1))
    extract(save(corpus / "room.wav", ROOM), out, turns=write(corpus / "a.stm", *rows))
    assert_is_kaldi_folder(out)
    assert set(table(out / "spk2utt")) == set(talkers)


@pytest.mark.parametrize("has_segments", [False, True])
def test_a_data_folder_of_channel_files_stays_valid(corpus, out, capsys, has_segments):
    paths = save_channels(corpus.parent, "a.CH{}.wav", mixture())
    write(corpus / "wav.scp", *(f"{path.stem} {path}" for path in paths))
    keys = ["u1", "u2"] if has_segments else [path.stem for path in paths]
    write(corpus / "utt2spk", *(f"{key} ann" for key in keys))
    write(corpus / "text", *(f"{key} hello" for key in keys))
    if has_segments:
        write(corpus / "segments", "u1 a.CH1 0 0.2", "u2 a.CH2 0.2 0.4")
    extract(corpus, out)
    assert_is_kaldi_folder(out)
    assert table(out / "text") == dict.fromkeys(keys if has_segments else ["a"], "hello")
    assert "--encoding pcm16" in capsys.readouterr().out
    extract(corpus, out, settings=Settings(encoding="pcm16"), overwrite=True)
    assert "--encoding pcm16" not in capsys.readouterr().out
    assert soundfile.info(out / "a.wav").subtype == "PCM_16"


def test_windows_shrink_until_their_talkers_fit_the_memory(corpus, out, calls):
    audio = save(corpus / "room.wav", mixture(40))
    turns = rttm(corpus, *((f"t{n}", n / 5, n / 5 + 0.2) for n in range(200)))
    assert set(statuses(extract(audio, out, turns=turns, memory=200)).values()) == {"done"}
    for samples, talkers in calls:
        fixed, per_sample = cost(Settings(), RATE, 3, talkers)
        assert 50 * 2**20 < fixed + samples * per_sample <= 200 * 2**20


def test_too_many_talkers_at_once_are_refused_and_few_failures_are_printed(corpus, out, capsys):
    turns = rttm(corpus, *((f"t{n}", 1, 2) for n in range(500)))
    extract(save(corpus / "room.wav", ROOM), out, turns=turns)
    *first, last = capsys.readouterr().err.splitlines()
    assert ["the limit is 64" in line for line in first] == [True] * 10
    assert "500 failed in all" in last
    assert len(read_reports(out)) == 500


def test_a_crowd_that_no_window_fits_is_refused_with_the_memory_it_needs(corpus, out, calls):
    audio = save(corpus / "room.wav", mixture(3, num_channels=16))
    turns = rttm(corpus, *((f"t{n}", 1, 2) for n in range(60)))
    needed = extract(audio, out, turns=turns)[0].error.partition("needs --memory ")[2]
    assert not calls
    assert extract(audio, out, turns=turns, memory=int(needed))[0].status == "done"


def save_arrays(folder, shorter_by=0.3):
    first = save_channels(folder, "S02_U01.CH{}.wav", ROOM[:, :2])
    return first + save_channels(folder, "S02_U02.CH{}.wav", ROOM[: -round(shorter_by * RATE), 1:])


def test_the_arrays_of_a_meeting_are_taken_together(corpus, out, calls, capsys):
    paths = save_arrays(corpus)
    (report,) = extract(corpus, out, turns=rttm(corpus, ("ann", 5, 6.4, "S02")))
    assert (report.recording, report.channels) == ("S02", [0, 1, 2, 3])
    assert report.trimmed == {str(path): 0.3 for path in paths[:2]}
    assert_holds(out / report.outputs[0], "ann", 5, 5.7)
    assert "trimmed 0.3 s off the end of S02_U01.CH1.wav, S02_U01.CH2" in capsys.readouterr().err
    (report,) = extract(corpus, out, turns=rttm(corpus, ("ann", 5, 6, "S02_U01")))
    assert (report.channels, report.trimmed) == ([1, 2], {})


@pytest.mark.parametrize("as_folder", [False, True])
def test_several_arrays_go_to_one_file(corpus, out, as_folder):
    paths = save_arrays(corpus)
    (report,) = extract(corpus if as_folder else paths, out / "voice.wav")
    assert (len(report.channels), report.duration) == (4, 5.7)


def test_a_device_that_stopped_long_before_does_not_cut_the_others(corpus, out):
    (report,) = extract(save_arrays(corpus, shorter_by=4), out / "voice.wav")
    assert (len(report.channels), report.duration, report.trimmed) == (4, 6, {})

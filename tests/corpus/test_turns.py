"""Meetings from files. Most tests replace the extraction by one that shows what was cut where."""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies

from tests.support.meetings import CHANNEL_OF, ROOM, assert_holds, rttm_line, write
from tests.support.processes import run_together
from tests.support.recordings import (
    RATE,
    at_microphones,
    load,
    mixture,
    save,
    save_channels,
    snr,
    speech,
    statuses,
    visible_files,
)
from tests.support.texts import FORMS
from torchdiva import FrontEnd
from torchdiva.cli import main
from torchdiva.corpus import CorpusError, Settings, extract, read_reports
from torchdiva.corpus.extracting import Extractor
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.meetings import divide_meetings, narrowed
from torchdiva.corpus.planning.tasks import Task, Turn, overlaps, share_of
from torchdiva.corpus.reading import Layout
from torchdiva.corpus.writing.turns import TurnOutput
from torchdiva.nn.long_form.extraction import Piece
from torchdiva.nn.long_form.windows import plan_windows

pytestmark = pytest.mark.wide

TURNS = {"u1": ("ann", 0, 2.5), "u2": ("zoë", 2, 2.2), "u3": ("zoë", 2.5, 6), "u4": ("ann", 5, 5.5)}
SHORT = Settings(window=2)


@pytest.fixture
def windows(monkeypatch):
    """The windows that are extracted. A talker's voice is then simply a channel of their own."""
    health, seen = FrontEnd(8000).extract(torch.randn(3, 999)).beamformer.health, []

    def pick(self, mixture, window, task):
        seen.append(window)
        return {name: Piece(mixture, mixture[[n]], health) for name, n in CHANNEL_OF.items()}

    monkeypatch.setattr(Extractor, "extract_talkers", pick)
    return seen


def kaldi_folder(folder, turns=TURNS, samples=ROOM):
    write(folder / "wav.scp", f"room {save(folder / 'room.wav', samples, subtype='FLOAT')}")
    write(folder / "utt2spk", *(f"{key} {turn[0]}" for key, turn in turns.items()))
    write(folder / "text", *(f"{key} words  of {key}" for key in turns))
    return write(folder / "segments", *(f"{k} room {a} {b}" for k, (_, a, b) in turns.items()))


def test_overlapping_talkers_each_get_their_own_voice(corpus, out):
    turns = {"a": ("ann", 0, 5), "b": ("bob", 3, 8)}
    images = np.zeros((2, 8 * RATE, 4))
    images[0, : 5 * RATE] = at_microphones(0.02 * speech()[: 5 * RATE], 2, 4)
    images[1, 3 * RATE :] = at_microphones(0.02 * speech()[-5 * RATE :], -3, 4)
    samples = images.sum(0) + 2e-4 * np.random.default_rng(0).standard_normal(images[0].shape)
    extract(corpus, out, turns=kaldi_folder(corpus, turns, samples))
    for image, (name, (_, start, stop)) in zip(images, turns.items(), strict=True):
        span = slice(start * RATE, stop * RATE)
        before = snr(image[span, 0], samples[span, 0])
        assert snr(image[span, 0], load(out / f"{name}.wav")) > before + 6


def test_a_kaldi_folder_is_answered_by_one_and_no_window_is_extracted_twice(corpus, out, windows):
    reports = extract(corpus, out, turns=kaldi_folder(corpus), settings=SHORT)
    assert [(r.name, r.talker, r.start) for r in reports] == [(k, *t[:2]) for k, t in TURNS.items()]
    for name, turn in TURNS.items():
        assert_holds(out / f"{name}.wav", *turn)
    assert (out / "wav.scp").read_text() == "".join(f"{k} {out}/{k}.wav\n" for k in TURNS)
    assert all((out / n).read_bytes() == (corpus / n).read_bytes() for n in ("utt2spk", "text"))
    assert (out / "spk2utt").read_text(encoding="utf-8") == "ann u1 u4\nzoë u2 u3\n"
    assert len(set(windows)) == len(windows) == 4


def test_a_turn_is_faded_from_one_window_into_the_next(corpus, out, windows, monkeypatch):
    def alternate(self, mixture, window, task, pick=Extractor.extract_talkers):
        piece = pick(self, mixture, window, task)["ann"]
        return {"ann": piece._replace(voices=torch.full_like(piece.voices, len(windows) % 2))}

    monkeypatch.setattr(Extractor, "extract_talkers", alternate)
    extract(corpus, out, turns=kaldi_folder(corpus, {"u": ("ann", 0.1, 6)}), settings=SHORT)
    assert np.ptp(load(out / "u.wav")) == 1
    assert abs(np.diff(load(out / "u.wav"))).max() < 2e-3


SAVED = FORMS | {
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "cp1252": lambda text: text.encode("cp1252"),
    "stray byte": lambda text: b";; \xe9\n" + text.encode(),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
    "unsorted, twice": lambda text: "".join(reversed(2 * text.splitlines(True))).encode(),
    "remarks": lambda text: f";; hi\nSPKR-INFO room 1 <NA> <NA> <NA> child ann\n{text}".encode(),
}


@pytest.mark.parametrize("encode", SAVED.values(), ids=SAVED)
def test_rttm_is_read_however_it_was_saved(corpus, out, windows, encode):
    lines = f"{rttm_line('ann', 0.25, 1)}\n{rttm_line('zoë', 0.5, 0.7)}\n"
    (corpus / "who.txt").write_bytes(encode(lines))
    extract(save(corpus / "room.wav", ROOM), out, turns=corpus / "who.txt")
    names = ["room-ann-00000250-00001000", "room-zoë-00000500-00000700"]
    assert statuses(read_reports(out)) == dict.fromkeys(names, "done")
    assert_holds(out / f"{names[1]}.wav", "zoë", 0.5, 0.7)
    assert not (out / "text").exists()


def test_a_turn_finds_its_recording_in_a_subfolder_and_by_its_session(corpus, out, windows, capsys):
    save_channels(corpus / "audio", "room.Array1-{:02}.wav", ROOM)
    save(corpus / "other.wav")
    turns = write(corpus / "a.rttm", rttm_line("ann", 1, 2))
    (report,) = extract(corpus, out, turns=turns)
    assert_holds(out / report.outputs[0], "ann", 1, 2)
    assert "no turns for other" in capsys.readouterr().out
    save_channels(corpus / "again", "room.Array1-{:02}.wav", ROOM)
    assert "could be" in extract(corpus, out, turns=turns)[0].error


def test_supervisions_in_a_code_page_find_a_file_named_on_macos(corpus, out, windows):
    pytest.importorskip("lhotse", exc_type=ImportError)
    entry = '{"id": "s", "recording_id": "café", "start": 1, "duration": 1, "speaker": "zoë"}'
    (corpus / "turns.jsonl").write_text(entry, encoding="cp1252")
    extract(save(corpus / "cafe\u0301.wav", ROOM), out, turns=corpus / "turns.jsonl")
    assert_holds(out / "s.wav", "zoë", 1, 2)


def test_a_diarisers_labels_are_told_apart_between_recordings(corpus, out, windows):
    lines = [rttm_line("ann", 0, 0.25, save(corpus / f"{name}.wav").stem) for name in ("a", "b")]
    for count, speakers in {1: ["ann"], 2: ["a-ann", "b-ann"]}.items():
        extract(corpus, out, turns=write(corpus / "all.rttm", *lines[:count]))
        assert (out / "utt2spk").read_text().split()[1::2] == speakers


def test_finished_turns_are_not_kept_in_memory(corpus, out, windows, monkeypatch):
    finish, held = TurnOutput.finish, []

    def weigh(self):
        held.extend(x.untyped_storage().nbytes() for x in vars(self).values() if torch.is_tensor(x))
        return finish(self)

    monkeypatch.setattr(TurnOutput, "finish", weigh)
    extract(corpus, out, turns=kaldi_folder(corpus))
    assert held == [0] * len(TURNS)


def test_bad_turns_are_named_and_the_rest_go_on(corpus, out, windows, capsys):
    bad = {"late": (5, 7), "after": (6, 6.05), "backwards": (3, 2), "early": (-1, 1)}
    good = {"just": (5, 6.05), "rest": (5, -1)}
    turns = kaldi_folder(corpus, {k: ("ann", *t) for k, t in (bad | good).items()})
    lines = "lost hall 0 1", "nobody room 0 1", "nan room 0 nan", "../up room 0 1"
    write(turns, turns.read_text().strip(), *lines)
    write(corpus / "utt2spk", (corpus / "utt2spk").read_text(), "lost ann", "../up ann")
    assert main(["extract", str(corpus), "-o", str(out), "--turns", str(turns)]) == 1
    causes = {"late": "past the end", "after": "past the end", "backwards": "length is -1 s"}
    causes |= {"early": "before", "lost": "hall is not among", "nobody": "no talker"}
    causes |= {f"{turns}, line 9": "expected `id recording", "../up": "not a plain path"}
    errors = dict(line.split(": ", 2)[1:] for line in capsys.readouterr().err.splitlines())
    assert {name for name in errors if causes[name] in errors[name]} == set(causes)
    assert (out / "utt2spk").read_text() == "just ann\nrest ann\n"
    assert_holds(out / "rest.wav", "ann", 5, 6)
    assert_holds(out / "just.wav", "ann", 5, 6)


def test_a_broken_window_fails_only_its_own_turns(corpus, out, windows):
    samples = ROOM.copy()
    samples[round(3.7 * RATE), 0] = np.nan
    reports = extract(corpus, out, turns=kaldi_folder(corpus, samples=samples), settings=SHORT)
    assert statuses(reports) == {"u1": "done", "u2": "done", "u3": "failed", "u4": "done"}
    assert not [name for name in visible_files(out) if "u3" in name or "partial" in name]


def test_resuming_extracts_only_the_windows_of_what_is_missing(corpus, out, windows, capsys):
    extract(corpus, out, turns=kaldi_folder(corpus), settings=SHORT)
    (out / "u4.wav").unlink()
    windows.clear()
    reports = extract(corpus, out, turns=corpus / "segments", settings=SHORT)
    assert [report.status for report in reports] == ["skipped"] * 3 + ["done"]
    assert (len(windows), capsys.readouterr().err) == (1, "")
    extract(corpus, out, turns=kaldi_folder(corpus, TURNS | {"u5": ("ann", 3, 4)}), settings=SHORT)
    assert "4 turns finished with different settings (the turns file" in capsys.readouterr().err


def test_each_talker_gets_a_track_and_the_meeting_a_picture(corpus, out, windows):
    extract(corpus, out, turns=kaldi_folder(corpus))
    extract(corpus, out, turns=corpus / "segments", tracks=True, plot=True)
    assert len(windows) == 1
    expected = np.zeros(len(ROOM))
    for span in (slice(0, 40_000), slice(80_000, 88_000)):
        expected[span] = ROOM[span, 0]
    np.testing.assert_allclose(load(out / "tracks/room.ann.wav"), expected, atol=1e-7)
    assert [name for name in visible_files(out) if "room" in name] == [
        "room.png",
        "tracks/room.ann.wav",
        "tracks/room.zoë.wav",
    ]


@pytest.mark.parametrize("as_cuts", [False, True])
def test_supervisions_are_answered_by_cuts(corpus, out, windows, as_cuts):
    lhotse = pytest.importorskip("lhotse", exc_type=ImportError)
    recording = lhotse.Recording.from_file(save(corpus / "room.wav", ROOM))
    words = {"word": [lhotse.supervision.AlignmentItem("hi", 2.25, 0.5)]}
    fields = {"text": "hi", "speaker": "zoë", "alignment": words}
    segment = lhotse.SupervisionSegment("s", "room", 2, 1, [0, 1, 2], **fields)
    inputs, turns = corpus / "recordings.jsonl", corpus / "turns.jsonl.gz"
    lhotse.RecordingSet([recording]).to_file(inputs)
    lhotse.SupervisionSet([segment]).to_file(turns)
    if as_cuts:
        cut = lhotse.MultiCut("c", 1, 3, [0, 1, 2], [segment.with_offset(-1)], recording=recording)
        lhotse.CutSet([cut]).to_file(inputs := turns)
    extract(inputs, out, turns=turns)
    (answer,) = lhotse.load_manifest(out / "cuts.jsonl.gz")
    lhotse.validate(answer, read_data=True)
    (found,) = answer.supervisions
    assert (found.id, found.start, found.duration, found.text) == ("s", 0, 1, "hi")
    assert found.alignment["word"][0].start == 0.25
    assert_holds(answer.recording.sources[0].source, "zoë", 2, 3)


def test_a_data_folder_without_turns_gives_whole_recordings_and_says_so(corpus, out, capsys):
    kaldi_folder(corpus, samples=mixture())
    write(corpus / "wav.scp", f"whole {(corpus / 'room.wav').rename(corpus.parent / 'room.wav')}")
    assert statuses(extract(corpus, out)) == {"whole": "done"}
    assert "segments is not used; --turns" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o out.wav --turns segments", "name a folder"),
        ("-o out --turns segments --num-sources 2", "one source"),
        ("-o out --turns segments --scaling unit", "another --scaling"),
        ("-o out --tracks", "--turns"),
        ("-o out --turns gone.rttm", "cannot read gone.rttm"),
        ("-o out --turns text", "lists no turns"),
        ("-o out --turns alone/segments", "needs an utt2spk"),
        ("-o . --turns segments --overwrite", "would overwrite the input utt2spk"),
    ],
)
def test_a_mistake_gets_one_line(corpus, monkeypatch, capsys, flags, cause):
    monkeypatch.chdir(corpus)
    os.renames(kaldi_folder(Path()), "alone/segments")
    kaldi_folder(Path())
    assert main(["extract", "room.wav", *flags.split()]) != 0
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message


def test_a_repeated_id_is_refused(corpus, out):
    turns = write(kaldi_folder(corpus), "u1 room 0 1", "u1 room 1 2")
    with pytest.raises(CorpusError, match="would share the output"):
        extract(corpus, out, turns=turns)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(strategies.integers(1, 8), strategies.integers(1, 3600))
def test_processes_share_one_meeting_and_repeat_only_the_windows_at_the_cuts(world_size, seconds):
    planned = plan_windows(100 * seconds, 4000, 1000)
    task = Task(
        InputRecording("room"), Layout(100, 100 * seconds, (0, 1), 0, 100), planned, 0, 1000
    )
    turns = [Turn(InputRecording(str(n)), range(n, n + 900)) for n in range(0, 100 * seconds, 700)]
    parts = divide_meetings([narrowed(task, turns)], world_size)
    assert [*itertools.chain(*(part.turns for part in parts))] == turns
    for part in parts:
        reached = (w for w in planned if any(overlaps(t.span, task.core(w)) for t in part.turns))
        assert part.windows == [*reached]
    shares = [share_of(parts, rank, world_size) for rank in range(world_size)]
    most = max(sum(len(part.windows) for part in share) for share in shares)
    assert most <= -(-len(planned) // world_size) + 1


def test_two_processes_give_the_turns_that_one_does(corpus, out):
    flags = "--turns", kaldi_folder(corpus), "--window", "2", "--devices", "2", "--tracks"
    codes, output = run_together([{}], corpus, "-o", out / "two", *flags)
    assert codes == {0}, output
    settings = Settings(window=2, backend="plain")
    extract(corpus, out / "one", turns=corpus, tracks=True, settings=settings)
    assert visible_files(out / "two") == visible_files(out / "one")
    for path in (out / "one").rglob("*.wav"):
        assert snr(load(path), load(out / "two" / path.relative_to(out / "one"))) > 60


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"scaling": "images"}, (3200, 3)),
        ({"model": "pretrained"}, (3200,)),
        ({"dereverberate": True, "rate": 8000}, (1600,)),
        ({"dereverberate": True, "channels": (1,)}, (3200,)),
    ],
)
def test_turns_work_with_other_settings(corpus, out, options, shape):
    turns = kaldi_folder(corpus)
    reports = extract(corpus, out, turns=turns, tracks=True, settings=Settings(**options))
    assert statuses(reports) == dict.fromkeys(TURNS, "done")
    assert load(out / "u2.wav").shape == shape
    assert load(out / "tracks/room.ann.wav").shape == (30 * shape[0], *shape[1:])

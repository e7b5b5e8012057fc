"""`torchdiva transcribe`, from files to files."""

import json
import re
import shutil
import sys

import pytest
import soundfile
import torch

from tests.support import places
from tests.support.processes import run_together, srun_on_two_nodes
from tests.support.recordings import visible_files
from tests.support.spoken import RATE, WHISPER, at_array, save_ctc_model, sentence
from torchdiva.adapters.transformers import Phrase, Recognizer
from torchdiva.cli import main
from torchdiva.corpus.running.lock import locked
from torchdiva.transcription.progress import JOURNAL_NAME
from torchdiva.voice_activity import silero

pytest.importorskip("transformers")
pytestmark = pytest.mark.wide
# Who speaks, from which second, and which sentence.
TURNS = [("Ann", 0.5, 0), ("Bo", 4.5, 1), ("Ann", 9.0, 2)]


@pytest.fixture
def talk(tmp_path):
    """talk.wav and talk.rttm: two talkers at four microphones."""
    mixture, lines = at_array(torch.zeros(13 * RATE), channels=4), []
    for talker, start, number in TURNS:
        voice, first = 0.3 * sentence(number), int(start * RATE)
        delay = 2 if talker == "Ann" else -2
        for channel in range(4):
            mixture[channel, first + delay * channel :][: len(voice)] += voice
        lines.append(f"SPEAKER talk 1 {start} {len(voice) / RATE} <NA> <NA> {talker} <NA> <NA>\n")
    soundfile.write(tmp_path / "talk.wav", mixture.T, RATE)
    (tmp_path / "talk.rttm").write_text("".join(lines))
    return tmp_path / "talk.wav"


@pytest.fixture
def calls(monkeypatch):
    """In place of recognition, which notes the language that each turn was given."""
    languages = []

    def phrases(self, waveforms, lengths=None, *, language=None):
        languages.append(language)
        return [[Phrase(0.0, 1.0, f"{waveforms.shape[-1]} samples", "de")]]

    monkeypatch.setattr(Recognizer, "phrases", phrases)
    return languages


@pytest.fixture(scope="module")
def small_model(tmp_path_factory):
    return save_ctc_model(tmp_path_factory.mktemp("ctc"))


def transcribe(source, model, *flags):
    output = source.parent / "out"
    return main(["transcribe", str(source), f"-o={output}", f"--recognizer={model}", *flags])


def segments(source, name="talk"):
    return json.loads((source.parent / "out" / f"{name}.json").read_text())


def test_it_finds_who_said_what_and_when(talk):
    assert transcribe(talk, WHISPER, "--language=English") == 0
    found = segments(talk)
    first, second, third = (segment["speaker"] for segment in found)
    assert first == third != second
    for segment, (_, start, _), word in zip(found, TURNS, ["table", "room", "once"], strict=True):
        assert abs(segment["start_time"] - start) < 0.5
        assert word in segment["words"]
    for suffix in ("srt", "txt"):
        written = " ".join((talk.parent / "out" / f"talk.{suffix}").read_text().split())
        for segment in found:
            assert f"{segment['speaker']}: {segment['words'][:20]}" in written


def test_an_interrupted_run_resumes_at_its_turn(talk, small_model, calls, monkeypatch):
    given, recognize = f"--turns={talk.with_suffix('.rttm')}", Recognizer.phrases

    def interrupted(*arguments, **options):
        if len(calls) == 2:
            raise KeyboardInterrupt
        return recognize(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Recognizer, "phrases", interrupted)
        assert transcribe(talk, small_model, given) == 130
    assert transcribe(talk, small_model, given) == 0
    assert len(calls) == 3
    found = segments(talk)
    assert [(s["speaker"], s["start_time"]) for s in found] == [turn[:2] for turn in TURNS]

    (talk.parent / "out" / "talk.json").unlink()
    assert transcribe(talk, small_model, given) == 0
    assert (segments(talk), len(calls)) == (found, 3)
    assert transcribe(talk, save_ctc_model(talk.parent / "other"), given) == 0
    assert len(calls) == 6
    assert transcribe(talk, small_model, given, "--overwrite") == 0
    assert len(calls) == 9


@pytest.mark.parametrize(("name", "session"), [("S02_U01", "S02"), ("my talk", "my talk")])
def test_meeteval_scores_it_against_its_turns(talk, small_model, calls, name, session):
    meeteval = pytest.importorskip("meeteval")
    audio, turns, out = (
        talk.rename(talk.with_stem(name)),
        talk.parent / "ref.json",
        talk.parent / "out",
    )
    said = {"session_id": session, "words": f"{2 * RATE} samples"}
    reference = [
        said | {"speaker": talker, "start_time": start, "end_time": start + 2}
        for talker, start in [("Anna Müller", 1), ("Bo", 5)]
    ]
    turns.write_text(json.dumps(reference))
    assert transcribe(audio, small_model, f"--turns={turns}") == 0
    scores = meeteval.wer.cpwer(*map(meeteval.io.SegLST, (reference, segments(audio, name))))
    assert {key: (s.errors, s.length) for key, s in scores.items()} == {session: (0, 4)}
    for suffix in ("srt", "txt"):
        assert "Anna Müller: " in (out / f"{name}.{suffix}").read_text(encoding="utf-8")

    # The reports of earlier releases have neither name.
    report = out / "turns" / "report.jsonl"
    report.write_bytes(re.sub(rb'"(session|talker_name)": "[^"]*", ', b"", report.read_bytes()))
    (out / f"{name}.json").unlink()
    assert transcribe(audio, small_model, f"--turns={turns}") == 0
    assert (segments(audio, name), len(calls)) == (reference, 2)


def test_the_tasks_of_srun_share_the_recordings(talk, small_model, calls):
    turns, out = talk.with_suffix(".rttm"), talk.parent / "out"
    other = shutil.copy(talk, talk.with_stem("other"))
    turns.write_text(turns.read_text() + turns.read_text().replace("talk", "other"))
    flags = f"-o={out}", f"--recognizer={small_model}", f"--turns={turns}"
    tasks = map(srun_on_two_nodes, "01")
    codes, output = run_together(tasks, talk, other, *flags, command=["transcribe"])
    assert codes == {0}, output
    for phrase in ("Recognising 6 turns on cpu in 2 processes", "Transcribed 2 of 2"):
        assert output.count(phrase) == 1, output
    written = [f"{name}.{kind}" for name in ("other", "talk") for kind in ("json", "srt", "txt")]
    assert [name for name in visible_files(out) if "/" not in name] == [*written, JOURNAL_NAME]
    journal = (out / JOURNAL_NAME).read_text()
    assert len(journal.splitlines()) == 6 + len(written)

    assert main(["transcribe", str(talk), str(other), *flags]) == 0
    assert (calls, (out / JOURNAL_NAME).read_text()) == ([], journal)
    assert len(segments(talk)) == len(segments(talk, "other")) == 3


def test_without_the_speech_check_all_of_a_turn_is_recognised(tmp_path, small_model, calls):
    soundfile.write(hiss := tmp_path / "talk.wav", at_array(torch.zeros(3 * RATE))[0], RATE)
    assert transcribe(hiss, small_model) == 0
    assert segments(hiss) == calls == []
    assert transcribe(hiss, small_model, "--no-speech-check") == 0
    assert [segment["words"] for segment in segments(hiss)] == [f"{3 * RATE} samples"]


def test_a_second_run_is_kept_out_of_the_folder(talk, small_model, capsys):
    with locked(talk.parent / "out"):
        assert transcribe(talk, small_model) == 1
    assert "another run is writing" in capsys.readouterr().err
    assert not visible_files(talk.parent / "out")


def test_a_bad_turn_is_named_and_the_others_are_kept(talk, small_model, calls, capsys):
    with talk.with_suffix(".rttm").open("a") as turns:
        turns.write("SPEAKER talk 1 50 2 <NA> <NA> Cy <NA> <NA>\n")
    assert transcribe(talk, small_model, f"--turns={talk.with_suffix('.rttm')}") == 1
    assert "talk: its transcript lacks 1 turn" in capsys.readouterr().err
    assert len(segments(talk)) == 3


def test_the_turn_file_is_never_replaced(talk, small_model, capsys):
    reference = [{"session_id": "talk", "speaker": "A", "start_time": 1, "end_time": 2}]
    (turns := talk.with_suffix(".json")).write_text(json.dumps(reference))
    assert (
        transcribe(talk, small_model, f"--turns={turns}", f"-o={talk.parent}", "--overwrite") == 1
    )
    assert "would overwrite the input" in capsys.readouterr().err
    assert json.loads(turns.read_text()) == reference


def test_a_corpus_with_a_mono_a_silent_and_a_broken_file(talk, small_model, calls, capsys):
    corpus = talk.parent / "corpus"
    (corpus / "day").mkdir(parents=True)
    soundfile.write(corpus / "day" / "mono.v2.wav", soundfile.read(talk)[0][::2, 0], RATE // 2)
    soundfile.write(corpus / "silent.wav", torch.zeros(RATE, 2), RATE)
    (corpus / "broken.wav").write_text("no audio")
    assert transcribe(corpus, small_model) == 1
    assert "error: broken" in capsys.readouterr().err
    mono = segments(corpus, "day/mono.v2")
    assert len({segment["speaker"] for segment in mono}) == 1
    for _, start, _ in TURNS:
        assert any(s["start_time"] < start + 0.5 < start + 2 < s["end_time"] for s in mono)
    assert segments(corpus, "silent") == []
    assert not (corpus.parent / "out" / "broken.json").exists()


def test_long_stereo_of_one_signal_is_cut_at_pauses_and_can_be_redone(
    tmp_path, small_model, calls, capsys
):
    voice = torch.cat([sentence(n % 4) for n in range(10)])
    soundfile.write(source := tmp_path / "talk.wav", voice[:, None].expand(-1, 2), RATE)
    for flags in ([], ["--overwrite"]):
        assert transcribe(source, small_model, *flags) == 0
        warnings = capsys.readouterr().err
        assert "all words go to one talker" in warnings
        assert "edited" not in warnings
    first, second = segments(source)
    assert (first["start_time"], first["end_time"]) == (0, second["start_time"])
    assert second["end_time"] == pytest.approx(len(voice) / RATE, abs=0.002)
    assert transcribe(source, small_model) == 0
    assert (len(calls), capsys.readouterr().err) == (4, "")


def test_a_correction_of_mono_turns_outlasts_overwrite(tmp_path, small_model, calls, capsys):
    soundfile.write(source := tmp_path / "talk.wav", sentence(0), RATE)
    assert transcribe(source, small_model) == 0
    assert "Kaldi" not in capsys.readouterr().out
    rttm = tmp_path / "out/turns/talk.rttm"
    rttm.write_text(rttm.read_text().replace("talker1", "Ann"))
    assert transcribe(source, small_model, "--overwrite") == 0
    assert "as it was edited" in capsys.readouterr().err
    assert [segment["speaker"] for segment in segments(source)] == ["Ann"]


def test_what_is_missing_is_said_before_any_work(talk, capsys, monkeypatch):
    def refusal(source, model, *flags):
        assert transcribe(source, model, "-q", *flags) in (1, 2)
        return capsys.readouterr().err.splitlines()[-1]

    assert "gone.wav: No such file" in refusal(talk.with_name("gone.wav"), WHISPER)
    assert "hf download" in refusal(talk, talk.with_name("gone"))
    assert "found 'xx'" in refusal(talk, WHISPER, "--language=xx")
    assert "name a folder" in refusal(talk, WHISPER, f"-o={talk.with_suffix('.srt')}")
    monkeypatch.setitem(sys.modules, "silero_vad", None)
    silero.pretrained.cache_clear()
    assert 'pip install ".[vad]"' in refusal(talk, WHISPER)
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert 'pip install ".[transformers]"' in refusal(talk, WHISPER)
    assert not (talk.parent / "out").exists()


def test_an_enrollment_gives_the_words_of_that_talker_alone(talk, capsys):
    clip = talk.with_name("hello.wav")
    soundfile.write(talk, places.scene(0, 1).T, RATE)
    soundfile.write(clip, places.enrollment().T, RATE)
    assert transcribe(talk, WHISPER, "--language=en", f"--enroll={clip}") == 0
    (segment,) = segments(talk)
    assert segment["speaker"] == "talker1"
    assert "while I talk" in segment["words"]
    assert "machines" not in segment["words"]
    assert transcribe(talk, WHISPER, f"--enroll={clip}", "--num-talkers=2") == 2
    assert "no --num-talkers with --enroll" in capsys.readouterr().err


def test_a_pilots_talker_is_transcribed_phrase_by_phrase(talk, small_model, calls):
    places.save_tuned(talk.with_name("tuned.pt"), dereverberate=True)
    soundfile.write(talk, places.scene().T, RATE)
    for _ in range(2):
        assert transcribe(talk, small_model, f"--model={talk.with_name('tuned.pt')}") == 0
        assert [(s["start_time"], s["end_time"]) for s in segments(talk)] == [(0, 1)]
    assert len(calls) == 1


@pytest.mark.parametrize("has_turns", [False, True])
def test_the_users_subtitles_stop_the_run_before_any_work(talk, small_model, capsys, has_turns):
    (out := talk.parent / "out").mkdir()
    (out / "talk.srt").write_text("mine")
    assert transcribe(talk, small_model, *[f"--turns={talk.with_suffix('.rttm')}"] * has_turns) == 1
    assert "talk.srt was not written by torchdiva" in capsys.readouterr().err
    assert (visible_files(out), (out / "talk.srt").read_text()) == (["talk.srt"], "mine")


def test_words_that_were_silenced_in_place_leave_the_transcript(
    talk, small_model, monkeypatch, capsys
):
    def phrases(self, waveforms, lengths=None, **options):
        return [[Phrase(0.0, 1.0, "secret", "en")] * bool(waveforms.abs().max() > 0.01)]

    monkeypatch.setattr(Recognizer, "phrases", phrases)
    given = f"--turns={talk.with_suffix('.rttm')}"
    assert transcribe(talk, small_model, given) == 0
    assert [segment["words"] for segment in segments(talk)] == ["secret"] * 3
    with soundfile.SoundFile(talk, "r+") as file:
        file.write(torch.zeros(int(4.4 * RATE), 4).numpy())
    assert transcribe(talk, small_model, given) == 1
    assert "other audio" in capsys.readouterr().err
    for flags in (["--overwrite"], []):
        assert transcribe(talk, small_model, given, *flags) == 0
        assert [segment["words"] for segment in segments(talk)] == ["", "secret", "secret"]

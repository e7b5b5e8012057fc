"""`--diarize`. Most tests replace the diariser by one that says what it was asked."""

from unittest.mock import patch

import numpy as np
import pytest

from tests.support.meetings import assert_is_kaldi_folder, interview
from tests.support.processes import run_together
from tests.support.recordings import RATE, load, mixture, save, save_channels, snr, statuses
from torchdiva.cli import main
from torchdiva.corpus import CorpusError, extract, read_reports
from torchdiva.corpus.running import diarizing
from torchdiva.diarization import TalkerTurn
from torchdiva.voice_activity import silero

pytestmark = pytest.mark.wide

FIRST, SECOND = "talker1-00000100-00000500", "talker2-00000400-00001000"


@pytest.fixture
def asked(monkeypatch):
    """The channels and the count of talkers of each call."""
    calls = []

    def find_turns(read, num_samples, sample_rate, *, num_talkers, **_):
        calls.append((len(read(0, 10)), num_talkers))
        return [TalkerTurn(0, 1600, 8000), TalkerTurn(1, 6400, num_samples)][:num_talkers]

    monkeypatch.setattr(diarizing, "find_turns", find_turns)
    return calls


def test_both_people_of_an_interview_are_found_and_extracted(corpus, out):
    images, samples = interview()
    audio = save(corpus / "talk.wav", samples)
    assert main(["extract", str(audio), "-o", str(out), "--diarize", "--tracks", "--plot"]) == 0
    for number, image in enumerate(images, start=1):
        assert snr(image[:, 0], load(out / f"tracks/talk.talker{number}.wav")) > 10
    assert {report.recording for report in read_reports(out)} == {"talk"}
    assert (out / "talk.png").exists()
    assert_is_kaldi_folder(out)


def test_the_scorers_read_the_file(corpus, out, asked):
    extract(save(corpus / "team call.wav", mixture(1)), out, diarize=True)
    path, expected = out / "team call.rttm", [("talker1", 0.1, 0.5), ("talker2", 0.4, 1)]
    lines = pytest.importorskip("meeteval.io").RTTM.load(path).to_seglst()
    assert [(s["speaker"], float(s["start_time"]), float(s["end_time"])) for s in lines] == expected
    annotation = pytest.importorskip("pyannote.database.util").load_rttm(path)["team_call"]
    turns = annotation.itertracks(yield_label=True)
    assert [(who, turn.start, turn.end) for turn, _, who in turns] == expected


def test_a_corpus_resumes_and_a_bad_recording_fails_alone(corpus, out, asked, capsys):
    save(corpus / "day 1/a.wav", mixture(1))
    save_channels(corpus, "S1_U01.CH{}.wav", mixture(1))
    save_channels(corpus, "S1_U02.CH{}.wav", mixture(1))
    save(corpus / "bad.wav", mixture(1, 1))
    turns = [f"{name}-{turn}" for name in ("S1", "day_1/a") for turn in (FIRST, SECOND)]
    reports = extract(corpus, out, diarize=True)
    assert statuses(reports) == {**dict.fromkeys(turns, "done"), "bad": "failed"}
    assert sorted(asked) == [(3, None), (6, None)]
    assert_is_kaldi_folder(out)
    save(corpus / "bad.wav", mixture(1))
    capsys.readouterr()
    reports = extract(corpus, out, diarize=True)
    assert [report.name for report in reports if report.status == "skipped"] == turns
    assert (len(asked), capsys.readouterr().err) == (3, "")
    assert set(statuses(read_reports(out)).values()) == {"done"}
    assert set(statuses(extract(corpus, out, turns=out)).values()) == {"skipped"}


def test_a_corrected_file_is_used_and_never_overwritten(corpus, out, asked, capsys):
    audio, rttm = save(corpus / "a b.wav", mixture(1)), out / "a b.rttm"
    extract(audio, out, diarize=True)
    rttm.write_text(corrected := rttm.read_text().replace("talker2", "Ann Lee"))
    for options in ({"turns": rttm}, {"diarize": True}):
        reports = extract(audio, out, overwrite=True, **options)
        assert [report.talker for report in reports] == ["Ann_Lee", "talker1"]
        assert len([*out.glob("*.wav")]) == 2
    assert (rttm.read_text(), len(asked)) == (corrected, 1)
    assert "as it was edited; delete it" in capsys.readouterr().err
    rttm.write_text("nonsense")
    assert "lists no turns" in extract(audio, out, diarize=True, overwrite=True)[0].error


def test_doubts_reach_the_user_and_the_report_until_the_turns_are_edited(corpus, out, capsys):
    def find_turns(*_, warn, **__):
        warn("all talkers change at 1 s")
        return [TalkerTurn(0, 1600, 8000)]

    audio = save(corpus / "a.wav", mixture(1))
    with patch.object(diarizing, "find_turns", find_turns):
        extract(audio, out, diarize=True)
    assert "warning: a: all talkers change at 1 s" in capsys.readouterr().err
    next(out.glob("*.wav")).unlink()
    (redone,) = extract(audio, out, diarize=True)
    assert (redone.status, redone.doubts) == ("done", ["all talkers change at 1 s"])
    (out / "a.rttm").write_text((out / "a.rttm").read_text().replace("talker1", "Ann"))
    assert extract(audio, out, diarize=True, overwrite=True)[0].doubts == []


def test_a_resumed_run_tells_if_the_speech_check_has_come_or_gone(corpus, out, capsys):
    audio = save(corpus / "a.wav", mixture(1))
    with patch.object(diarizing, "find_turns", return_value=[TalkerTurn(0, 0, 8000)]) as found:
        for is_installed, overwrite in ((False, False), (True, False), (True, True)):
            with patch.object(silero, "is_installed", return_value=is_installed):
                extract(audio, out, diarize=True, overwrite=overwrite)
    assert [call.kwargs["check_speech"] for call in found.call_args_list] == [False, True]
    assert capsys.readouterr().err.count("found with other speech_check; --overwrite") == 1


def test_another_count_of_talkers_needs_overwriting(corpus, out, asked, capsys):
    audio = save(corpus / "a.wav", mixture(1))
    extract(audio, out, diarize=True)
    assert len(extract(audio, out, diarize=True, num_talkers=1)) == 2
    assert "other num_talkers; --overwrite" in capsys.readouterr().err
    extract(audio, out, diarize=True, num_talkers=1, overwrite=True)
    assert [path.stem for path in out.glob("*.wav")] == [f"a-{FIRST}"]
    extract(audio, out, diarize=True, num_talkers=3, overwrite=True)
    assert "only 2 of 3 talkers" in capsys.readouterr().err


def test_the_turns_of_other_audio_are_not_used(corpus, out, asked):
    extract(save(corpus / "a.wav", mixture(1)), out, diarize=True)
    with pytest.raises(CorpusError, match="other audio"):
        extract(save(corpus / "a.wav", mixture(1, seed=1)), out, diarize=True)


def test_silence_gets_a_warning_and_copies_an_error(corpus, out, capsys):
    save(corpus / "silence.wav", np.zeros((RATE, 2)))
    save(corpus / "copies.wav", mixture(1)[:, [0, 0]])
    (report,) = extract(corpus, out, diarize=True)
    assert (report.name, "two channels or more" in report.error) == ("copies", True)
    assert "silence: nobody was found" in capsys.readouterr().err
    assert (out / "silence.rttm").read_text() == ""


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o out.wav --diarize", "name a folder"),
        ("-o out --diarize --turns a.rttm", "found both"),
        ("-o out --diarize --num-sources 2", "one source"),
        ("-o out --num-talkers 2", "Expected --diarize"),
        ("a.flac -o out --diarize", "would share the output out/a.rttm"),
    ],
)
def test_a_mistake_gets_one_line(corpus, monkeypatch, capsys, flags, cause):
    monkeypatch.chdir(corpus)
    save(corpus / "a.flac")
    assert main(["extract", save(corpus / "a.wav").name, *flags.split()]) != 0
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message


def test_two_processes_share_the_recordings(corpus, out):
    for name in ("a", "b"):
        save(corpus / f"{name}.wav", interview()[1])
    codes, output = run_together([{}], corpus, "-o", out, "--diarize", "--devices", "2")
    assert codes == {0}, output
    found = {(report.recording, report.talker, report.status) for report in read_reports(out)}
    assert found == {(name, f"talker{n}", "done") for name in "ab" for n in (1, 2)}
    assert_is_kaldi_folder(out)

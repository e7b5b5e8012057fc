"""The command with a talker whom an enrolment clip or a model's pilot chooses."""

import pickle
from pathlib import Path

import pytest
import soundfile
import torch

from tests.support.places import SAMPLES, enrollment, save_tuned, scene, score
from tests.support.recordings import RATE, load, save, save_channels, snr, statuses, visible_files
from torchdiva import FrontEnd
from torchdiva.cli import main
from torchdiva.corpus import Settings, extract, read_reports
from torchdiva.corpus.settings import as_stored, differences
from torchdiva.io.audio.resampling import Resampler


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_recording_and_a_clip(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("in/car.wav", scene())
    write("hello.wav", enrollment())


def write(name, samples, rate=RATE):
    save(Path(name), samples.T.numpy(), rate, subtype="FLOAT")


def run(line):
    return main(["extract", *line.split()])


def heard(path):
    return torch.from_numpy(load(path)).float()[None]


def test_the_quieter_talker_is_kept_without_a_warning(capsys):
    assert run("in/car.wav -o driver.wav --enroll hello.wav --quiet") == 0
    assert score(heard("driver.wav")) > 5
    assert not capsys.readouterr().err


@pytest.mark.parametrize("flags", ["--enroll hello.wav", "--model tuned.pt"])
def test_batches_and_windows_keep_the_talker_and_another_array_fails_alone(flags):
    save_tuned("tuned.pt")
    write("in/other.wav", scene(3, 1))
    write("in/long.wav", torch.cat([scene(), scene(3, 1)], -1))
    write("in/stereo.wav", scene()[:2])
    assert run(f"in -o out {flags} --window 3") == 1
    reports = {report.name: report for report in read_reports("out")}
    assert [name for name, report in reports.items() if report.error] == ["stereo"]
    assert "2 channel(s)" in reports["stereo"].error
    assert not any(report.removed_speech for report in reports.values())
    first, second = heard("out/long.wav").split(SAMPLES, -1)
    assert min(score(first), score(heard("out/car.wav"))) > 5
    assert min(score(second, 3), score(heard("out/other.wav"), 3)) > 5


@pytest.mark.parametrize("clip", ["hello.wav", "used.wav", "hello"])
def test_the_clip_has_the_same_channels_however_they_are_numbered(clip):
    save_channels(Path("mics"), "car.CH{}.wav", scene().T.numpy())
    save_channels(Path("hello"), "hello.CH{}.wav", enrollment().T.numpy())
    write("used.wav", enrollment()[[2, 0]])
    assert run(f"mics -o out.wav --channels 3,1 --enroll {clip}") == 0
    expected = FrontEnd(RATE)(scene()[[2, 0]], enrollment=enrollment()[[2, 0]])
    assert snr(expected.numpy(), load("out.wav")) > 30


def test_a_clip_at_another_rate_is_resampled():
    pytest.importorskip("torchaudio")
    clip = Resampler(RATE, 48000, RATE).read(lambda a, b: enrollment()[:, a:b], 0, 48000)
    write("hello.wav", clip, 48000)
    assert run("in/car.wav -o driver.wav --enroll hello.wav") == 0
    assert score(heard("driver.wav")) > 5


def test_a_clip_replaces_the_pilot_and_its_number_of_channels():
    save_tuned("tuned.pt")
    assert run("in/car.wav -o out.wav --model tuned.pt --enroll hello.wav --channels 0,2") == 0


def test_a_changed_clip_is_noticed(capsys):
    settings = Settings(enrollment=Path("hello.wav"))
    extract("in", "out", settings=settings)
    extract("in", "out", settings=settings)
    assert "another" not in capsys.readouterr().err
    write("hello.wav", enrollment().flip(0))
    assert statuses(extract("in", "out", settings=settings)) == {"car": "skipped"}
    assert "the enrollment file was another" in capsys.readouterr().err


def test_settings_from_before_enrolment_are_the_same():
    old, stored = Settings(), as_stored(Settings())
    del vars(old)["enrollment"], stored["enrollment"]
    assert pickle.loads(pickle.dumps(old)) == Settings()
    assert not differences(stored, Settings())


def test_the_clip_is_not_overwritten(capsys):
    assert run("in/car.wav -o hello.wav --enroll hello.wav") == 1
    assert "would overwrite the input hello.wav" in capsys.readouterr().err
    assert soundfile.info("hello.wav").channels == 3


BAD_CLIPS = {
    "No such file": None,
    "it is silent": lambda clip: 0 * clip,
    "all channels but one": lambda clip: clip * torch.eye(3, 1),
    "it is mono": lambda clip: clip[:1],
    "non-finite": lambda clip: clip / 0,
    "30 s or less": lambda clip: clip.repeat(1, 31),
    "the enrolment clip has 2": lambda clip: clip[:2],
}


@pytest.mark.parametrize("cause", BAD_CLIPS)
def test_a_bad_clip_is_named_before_any_work(cause, capsys):
    if spoil := BAD_CLIPS[cause]:
        write("bad.wav", spoil(enrollment()))
    assert run("in/car.wav -o out.wav --enroll bad.wav --quiet") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not Path("out.wav").exists()


@pytest.mark.parametrize("chooser", ["--enroll hello.wav", "--model tuned.pt"])
@pytest.mark.parametrize(
    "flags",
    [
        "--turns car.rttm",
        "--diarize",
        "--keep all",
        "--num-sources 2",
        "--direction 30 --geometry array.txt",
        "--mixing vectors.npy",
    ],
)
def test_what_cannot_be_honoured_is_refused_in_one_line(chooser, flags, capsys):
    save_tuned("tuned.pt")
    Path("array.txt").write_text("0 0\n0.1 0\n0.2 0\n")
    assert run(f"in -o out {chooser} {flags}") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"Expected no {flags.split()[0]}" in line
    assert not visible_files(Path("out"))

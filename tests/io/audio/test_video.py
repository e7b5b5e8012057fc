"""The sound of a video is read whole, and at the times at which it is played."""

import shutil
import subprocess
from contextlib import closing

import numpy as np
import pytest
import soundfile

from tests.support.meetings import rttm
from tests.support.recordings import RATE, load, mixture, save
from torchdiva.corpus import extract
from torchdiva.io.audio import ffmpeg
from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.reading import open_audio

pytestmark = pytest.mark.skipif(
    not (ffmpeg.ffmpeg_available() and shutil.which("ffmpeg")), reason="needs FFmpeg and torchcodec"
)

PICTURE = "-f lavfi -i testsrc=s=32x32:r=5:d=8"
CODECS = {
    "a.mkv": "-c:v mpeg4 -c:a flac",
    "aac.mkv": "-c:v mpeg4 -c:a aac",
    "a.webm": "-c:v libvpx -c:a libopus",
    "live.mkv": "-c:v mpeg4 -c:a flac -live 1",
    "a.mp4": "-c:v mpeg4 -c:a aac -movflags faststart",
    "fragments.mp4": "-c:v mpeg4 -c:a aac -movflags frag_keyframe+empty_moov",
    "a.mov": "-c:v mpeg4 -c:a pcm_s16le -movflags faststart",
    "clock.mkv": "-c:v mpeg4 -c:a flac -output_ts_offset 10",
    "a.flv": "-c:a aac",
    "a.ts": "-c:v mpeg2video -c:a aac",
}


@pytest.fixture
def make(tmp_path):
    """Runs FFmpeg beside beep.wav, which lasts 4 s and beeps from 3 s."""
    samples = 0.01 * np.random.default_rng(0).standard_normal((4 * RATE, 2))
    samples[3 * RATE :] += 0.8 * np.sin(np.arange(RATE) / 3)[:, None]
    soundfile.write(tmp_path / "beep.wav", samples, RATE)

    def run(options, name):
        subprocess.run(["ffmpeg", "-v", "error", *options.split(), name], check=True, cwd=tmp_path)
        return tmp_path / name

    return run


def beep_and_end(path):
    with closing(open_audio(path)) as file:
        first = (file.read(0, file.num_samples)[0].abs() > 0.4).nonzero()[0].item()
        return first / file.sample_rate, file.num_samples / file.sample_rate


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("name", CODECS)
def test_the_sound_keeps_its_time_under_a_longer_picture(make, name, delay):
    path = make(f"{PICTURE} -itsoffset {delay} -i beep.wav {CODECS[name]}", name)
    # Without an edit list, a player too plays the 64 ms with which AAC starts.
    tolerance = 0.07 if "aac" in CODECS[name] and name != "a.mp4" else 0.005
    beep, end = beep_and_end(path)
    assert beep == pytest.approx(3 + delay, abs=tolerance)
    assert end == pytest.approx(4 + delay, abs=0.15)


def test_a_pause_in_the_sound_is_kept(make):
    gap = "-af aselect='not(between(t,1,2))'"
    path = make(f"{PICTURE} -i beep.wav {gap} -c:v mpeg4 -c:a pcm_s16le", "a.mkv")
    assert beep_and_end(path) == pytest.approx((3, 4), abs=0.005)


def test_sound_before_the_picture_is_kept(make):
    path = make(f"-itsoffset 2 {PICTURE} -i beep.wav {CODECS['a.mkv']}", "a.mkv")
    assert beep_and_end(path) == pytest.approx((3, 4), abs=0.005)


def test_subtitles_may_outlast_both(make, tmp_path):
    (tmp_path / "a.srt").write_text("1\n00:00:01,000 --> 00:00:30,000\nThe end\n")
    path = make(f"{PICTURE} -i beep.wav -i a.srt {CODECS['a.mkv']}", "a.mkv")
    assert beep_and_end(path) == pytest.approx((3, 4), abs=0.005)


@pytest.mark.parametrize("name", ["a.mp3", "a.m4a", "a.mka"])
def test_sound_alone_starts_at_once_also_with_a_cover(make, name):
    make(f"{PICTURE} -frames:v 1", "cover.png")
    cover = "-i beep.wav -i cover.png -map 0 -map 1 -c:v copy -disposition:v attached_pic"
    path = make("-itsoffset 2 -i beep.wav -c:a flac" if name == "a.mka" else cover, name)
    assert beep_and_end(path)[0] == pytest.approx(3, abs=0.005)


@pytest.mark.parametrize("fill", [b"", b"\0"], ids=["cut", "zeroed"])
@pytest.mark.parametrize("name", ["a.mkv", "a.webm", "a.mp4", "a.flv"])
def test_a_truncated_video_is_refused(make, name, fill):
    path = make(f"{PICTURE} -itsoffset 4 -i beep.wav {CODECS[name]}", name)
    content = path.read_bytes()
    lost = len(content) // 4
    path.write_bytes(content[:-lost] + fill * lost)
    with pytest.raises(AudioError, match="truncated"):
        beep_and_end(path)


def test_given_turns_line_up_with_the_picture(make, tmp_path):
    save(tmp_path / "room.wav", samples := mixture(2.0))
    path = make(f"{PICTURE} -itsoffset 2 -i room.wav {CODECS['a.mov']}", "room.mov")
    (report,) = extract(path, tmp_path / "out", turns=rttm(tmp_path, ("ann", 2.5, 3.5)))
    voice = load(tmp_path / "out" / report.outputs[0])
    assert np.corrcoef(voice, samples[RATE // 2 :][:RATE, 0])[0, 1] > 0.7

import shutil
import subprocess
import sys
from contextlib import closing
from unittest.mock import Mock

import numpy as np
import pytest
import soundfile

from torchdiva.io.audio import ffmpeg
from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.reading import open_audio

RATE = 16_000
# Multiples of 1/128, which every encoding down to 8 bits holds exactly.
SAMPLES = np.random.default_rng(0).integers(-100, 100, (RATE, 3)) / 128


def read_all(path, **options):
    with closing(open_audio(path, **options)) as file:
        return file.read(0, file.num_samples).numpy().T


def cut_in_half(path):
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2])


@pytest.fixture
def wav(tmp_path):
    soundfile.write(tmp_path / "source.wav", SAMPLES, RATE)
    return tmp_path / "source.wav"


@pytest.fixture
def transcode(wav):
    """The bytes or the file that FFmpeg makes of the samples."""

    def run(*options, name=None):
        target = wav.with_name(name) if name else "-"
        command = ["ffmpeg", "-v", "error", "-i", wav, *options, target]
        piped = subprocess.run(command, check=True, capture_output=True).stdout
        return target if name else piped

    if not (ffmpeg.ffmpeg_available() and shutil.which("ffmpeg")):
        pytest.skip("needs FFmpeg and torchcodec")
    return run


@pytest.mark.parametrize(
    ("container", "subtype", "endian"),
    [
        *[("WAV", s, "FILE") for s in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")],
        ("WAV", "PCM_24", "BIG"),
        ("WAVEX", "PCM_24", "FILE"),
        ("RF64", "PCM_16", "FILE"),
        ("W64", "PCM_16", "FILE"),
        ("FLAC", "PCM_16", "FILE"),
        ("NIST", "PCM_16", "BIG"),
        ("AIFF", "PCM_16", "FILE"),
        ("AU", "PCM_16", "FILE"),
    ],
)
def test_a_container_reads_exactly_until_it_is_truncated(tmp_path, container, subtype, endian):
    path = tmp_path / "audio"
    soundfile.write(path, SAMPLES, RATE, subtype, endian, container)
    np.testing.assert_array_equal(read_all(path), SAMPLES)
    cut_in_half(path)
    with pytest.raises(AudioError, match="truncated"):
        read_all(path)


@pytest.mark.parametrize("whole_seconds", [120, 0], ids=["loaded", "streamed"])
@pytest.mark.parametrize(("name", "codec"), [("a.wv", "wavpack"), ("a.mka", "flac")])
def test_ffmpeg_reads_any_stretch_exactly(transcode, monkeypatch, name, codec, whole_seconds):
    monkeypatch.setattr(ffmpeg, "LOAD_WHOLE_SECONDS", whole_seconds)
    with closing(open_audio(transcode("-c:a", codec, name=name))) as file:
        assert (file.sample_rate, file.num_samples, file.num_channels) == (RATE, *SAMPLES.shape)
        for start, stop in [(10, 3000), (2500, 6000), (2600, 2700), (15_000, RATE), (0, 5)]:
            np.testing.assert_array_equal(file.read(start, stop).T, SAMPLES[start:stop])


@pytest.mark.parametrize("name", ["a.m4a", "a.mp3", "a.aac"])
def test_lossy_audio_streams_as_it_loads(transcode, monkeypatch, name):
    path = transcode("-ac", "2", name=name)
    loaded = read_all(path)
    monkeypatch.setattr(ffmpeg, "LOAD_WHOLE_SECONDS", 0)
    assert len(loaded) >= RATE
    np.testing.assert_array_equal(read_all(path), loaded)


@pytest.mark.parametrize(("name", "codec"), [("a.wv", "wavpack"), ("a.mka", "flac")])
def test_ffmpeg_notices_truncation(transcode, name, codec):
    path = transcode("-c:a", codec, name=name)
    cut_in_half(path)
    with pytest.raises(AudioError, match="truncated"):
        read_all(path)


@pytest.mark.parametrize("container", ["wav", "flac"])
def test_a_file_written_to_a_pipe_is_not_taken_for_truncated(transcode, tmp_path, container):
    path = tmp_path / f"piped.{container}"
    path.write_bytes(transcode("-f", container))
    np.testing.assert_array_equal(read_all(path), SAMPLES)


@pytest.mark.usefixtures("transcode")
def test_torchaudio_decodes_when_asked(wav, monkeypatch):
    import torchaudio

    monkeypatch.setattr(torchaudio, "load", load := Mock(wraps=torchaudio.load))
    np.testing.assert_array_equal(read_all(wav, decoder="torchaudio"), SAMPLES)
    load.assert_called_once()


@pytest.mark.usefixtures("transcode")
def test_big_endian_wav_is_kept_from_ffmpeg(wav):
    soundfile.write(wav, SAMPLES, RATE, "PCM_24", "BIG")
    with pytest.raises(AudioError, match="big-endian"):
        read_all(wav, decoder="torchaudio")


@pytest.fixture
def no_torchcodec(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchcodec", None)
    ffmpeg.ffmpeg_available.cache_clear()
    yield
    ffmpeg.ffmpeg_available.cache_clear()


@pytest.mark.usefixtures("no_torchcodec")
def test_without_torchcodec_the_error_says_what_to_install(tmp_path):
    (tmp_path / "a.m4a").write_bytes(b"something that libsndfile does not know")
    with pytest.raises(AudioError, match=r"a\.m4a.*torchdiva\[ffmpeg\]"):
        read_all(tmp_path / "a.m4a")


@pytest.mark.wide
def test_with_torchcodec_but_no_ffmpeg_soundfile_reads_mp3(tmp_path):
    pytest.importorskip("torchcodec")
    soundfile.write(tmp_path / "a.mp3", SAMPLES[:, :2], RATE)
    program = """
import pathlib, sys, torch
load = torch.ops.load_library
def load_without_ffmpeg(path):
    if "libtorchcodec_core" in path:
        raise OSError("libavutil.so: cannot open shared object file")
    load(path)
torch.ops.load_library = load_without_ffmpeg
import torchcodec.decoders
from torchdiva.io.audio.reading import ffmpeg_available, open_audio
print(ffmpeg_available(), open_audio(pathlib.Path(sys.argv[1])).num_samples)
"""
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path / "a.mp3"])
    assert printed.split() == [b"False", b"16000"]


def test_soundfile_alone_does_not_fall_back(transcode):
    with pytest.raises(AudioError, match="soundfile cannot decode"):
        read_all(transcode(name="a.wv"), decoder="soundfile")


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "No such file"), (b"", "empty"), (b"text" * 50, "decode")]
)
@pytest.mark.parametrize("name", ["a.wav", "a.raw"])
def test_what_is_not_audio_is_named_with_its_cause(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(AudioError, match=cause) as refusal:
        read_all(tmp_path / name)
    assert name in str(refusal.value)

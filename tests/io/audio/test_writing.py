import resource
from contextlib import contextmanager

import pytest
import soundfile
import torch

from torchdiva.io.audio import writing
from torchdiva.io.audio.writing import audio_writer, is_own_output, write_audio

LOUD = torch.tensor([[0.5, 3.0, -2.0, -0.25]])


@contextmanager
def files_limited_to(num_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (num_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def write(path, samples, **options):
    with audio_writer(path, 8000, samples.shape, **options) as writer:
        writer.write(samples)
    return writer


def test_float_wav_keeps_every_level(tmp_path):
    assert write(tmp_path / "a.wav", LOUD).clipped_samples == 0
    assert soundfile.read(tmp_path / "a.wav")[0].tolist() == LOUD[0].tolist()


@pytest.mark.parametrize(
    ("name", "encoding", "subtype"),
    [("a.wav", "pcm16", "PCM_16"), ("a.wav", "pcm24", "PCM_24"), ("a.flac", "float32", "PCM_24")],
)
def test_integer_encodings_count_what_they_clip(tmp_path, name, encoding, subtype):
    assert write(tmp_path / name, LOUD, encoding=encoding).clipped_samples == 2
    assert soundfile.info(tmp_path / name).subtype == subtype
    assert soundfile.read(tmp_path / name)[0] == pytest.approx([0.5, 1, -1, -0.25], abs=1e-4)


def test_what_wav_cannot_hold_becomes_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_MAX_WAV_BYTES", 8)
    write(tmp_path / "a.wav", LOUD)
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"
    assert is_own_output(tmp_path / "a.wav")


def test_an_output_appears_only_when_it_is_whole(tmp_path):
    with audio_writer(tmp_path / "a.wav", 8000, LOUD.shape) as writer:
        writer.write(LOUD)
        assert not (tmp_path / "a.wav").exists()
    assert [path.name for path in tmp_path.iterdir()] == ["a.wav"]


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
@pytest.mark.parametrize("room", [0.0, 0.5, 0.999])
def test_a_failed_write_names_its_cause_and_keeps_the_old_file(tmp_path, name, room):
    noise = torch.rand(1, 20_000, generator=torch.Generator().manual_seed(0))
    write(tmp_path / name, noise)
    before = (tmp_path / name).read_bytes()
    with pytest.raises(OSError, match="too large"), files_limited_to(int(room * len(before))):
        write(tmp_path / name, noise)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert (tmp_path / name).read_bytes() == before


def test_outputs_are_told_from_other_files(tmp_path):
    write_audio(tmp_path / "ours.wav", LOUD, 8000)
    soundfile.write(tmp_path / "theirs.wav", LOUD.T, 8000)
    (tmp_path / "text.wav").write_text("notes")
    assert [path.name for path in tmp_path.iterdir() if is_own_output(path)] == ["ours.wav"]

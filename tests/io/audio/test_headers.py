"""Files whose headers cannot be trusted."""

import io
import struct
from contextlib import closing

import numpy as np
import pytest
import soundfile

from torchdiva.io.audio import ffmpeg
from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.headers import mend_header
from torchdiva.io.audio.mending import MendedFile
from torchdiva.io.audio.reading import open_audio

RATE = 16_000
SAMPLES = np.random.default_rng(0).integers(-(2**15), 2**15, (4001, 3)) / 2**15
SOX, FFMPEG = 0x7FFFEFFC, 0xFFFFFFFF
WIDE = pytest.mark.wide


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


LIST = chunk(b"LIST", b"INFO" + chunk(b"ICMT", bytes(range(255)) * 9))
ID3 = b"ID3\4\0\0\0\0\x10\0" + bytes(range(256)) * 8
METADATA = {
    "nothing": b"",
    "LIST": LIST,
    "several": chunk(b"bext", bytes(range(201)) * 3) + chunk(b"id3 ", ID3) + LIST + bytes(700),
    "tags": ID3 + b"TAG" + bytes(range(125)),
}
LITTER = {
    "unknown chunk": chunk(b"Zoom", bytes(range(256)) * 9),
    "cut chunk": LIST[:900],
    "zeros": bytes(100_000),
    "zeros, LIST": bytes(1000) + LIST,
    "erased flash": b"\xff" * 5000,
    "text": b"<take>12</take>\n" * 99,
    "a few bytes": bytes(range(40)),
}


def wav(size=None, subtype="PCM_16", endian="FILE", container="WAV"):
    """The header and the samples of a file that claims `size` bytes of them."""
    soundfile.write(stream := io.BytesIO(), SAMPLES, RATE, subtype, endian, container)
    content = bytearray(stream.getvalue())
    start = content.index(b"data") + 8
    if size is not None and container == "RF64":
        struct.pack_into("<3Q", content, 20, start - 8 + size, size, 0)
    elif size is not None:
        field = ">I" if endian == "BIG" else "<I"
        struct.pack_into(field, content, 4, min(start - 8 + size, FFMPEG))
        struct.pack_into(field, content, start - 4, size)
    return content[:start], content[start:]


@pytest.fixture(params=["soundfile", "torchaudio", pytest.param("streamed", marks=WIDE)])
def read(request, tmp_path, monkeypatch):
    decoder = "soundfile" if request.param == "soundfile" else "torchaudio"
    if decoder == "torchaudio" and not ffmpeg.ffmpeg_available():
        pytest.skip("needs FFmpeg and torchcodec")
    if request.param == "streamed":
        monkeypatch.setattr(ffmpeg, "LOAD_WHOLE_SECONDS", 0)

    def write_and_read(*parts):
        (tmp_path / "a.wav").write_bytes(b"".join(parts))
        with closing(open_audio(tmp_path / "a.wav", decoder=decoder)) as file:
            return file.read(0, file.num_samples).numpy().T

    return write_and_read


@pytest.mark.parametrize("size", [None, 0, 6000, 6001, SOX, FFMPEG])
def test_all_samples_are_read_and_no_metadata(read, size):
    for name, metadata in METADATA.items():
        np.testing.assert_array_equal(read(*wav(size), metadata), SAMPLES, name)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24"], ids=["even", "padded"])
def test_litter_after_a_true_size_is_no_audio(read, subtype):
    for name, litter in LITTER.items():
        np.testing.assert_array_equal(read(*wav(subtype=subtype), litter), SAMPLES, name)


@pytest.mark.parametrize("size", [0, 3600, FFMPEG])
@pytest.mark.parametrize(
    ("container", "subtype"), [("WAVEX", "PCM_24"), ("WAV", "FLOAT"), ("RF64", "PCM_16")]
)
def test_a_crash_within_a_frame_loses_that_frame_alone(read, container, subtype, size):
    header, samples = wav(size, subtype, container=container)
    np.testing.assert_array_equal(read(header, samples[:-3]), SAMPLES[:-1])


def test_big_endian_wav_is_mended_too(tmp_path):
    (tmp_path / "a.wav").write_bytes(b"".join(wav(6000, endian="BIG")))
    with closing(open_audio(tmp_path / "a.wav")) as file:
        np.testing.assert_array_equal(file.read(0, file.num_samples).T, SAMPLES)


def test_files_joined_with_cat_are_refused(read):
    with pytest.raises(AudioError, match=r"a\.wav is several WAV files"):
        read(*wav(), *wav())


@pytest.mark.parametrize("size", ["wrapped", 0, 6000, SOX, FFMPEG])
@pytest.mark.parametrize("metadata", [LIST, pytest.param(b"", marks=WIDE)], ids=["LIST", "bare"])
@pytest.mark.wide
def test_a_file_of_over_4_gib_is_read_to_its_end(tmp_path, size, metadata):
    frames = 14 * 3600 * RATE
    header, samples = wav(6 * frames % 2**32 if size == "wrapped" else size)
    with (tmp_path / "a.wav").open("wb") as sparse:
        sparse.write(header)
        sparse.seek(6 * frames - len(samples), io.SEEK_CUR)
        sparse.write(samples + metadata)
    with closing(open_audio(tmp_path / "a.wav")) as file:
        assert file.num_samples == frames
        np.testing.assert_array_equal(file.read(frames - len(SAMPLES), frames).T, SAMPLES)
    if ffmpeg.ffmpeg_available():  # Its packets would take minutes to count.
        from torchcodec.decoders import AudioDecoder

        with MendedFile(tmp_path / "a.wav", mend_header(tmp_path / "a.wav")) as source:
            last = AudioDecoder(source).get_samples_played_in_range(frames / RATE - 1).data
        np.testing.assert_array_equal(last.T[-len(SAMPLES) :], SAMPLES)
    (tmp_path / "a.wav").unlink()


def encoded(samples, container, rate=RATE, **options):
    soundfile.write(stream := io.BytesIO(), samples, rate, format=container, **options)
    return stream.getvalue()


@pytest.mark.parametrize("stated", [0, 1000])
@pytest.mark.parametrize(("container", "endian"), [("AU", "BIG"), ("CAF", "LITTLE")])
def test_a_stale_size_in_another_container_is_mended(read, container, endian, stated):
    stale, whole = (encoded(x, container, endian=endian) for x in (SAMPLES[:stated], SAMPLES))
    np.testing.assert_array_equal(read(stale, whole[len(stale) :]), SAMPLES)


def test_a_chunk_after_the_samples_of_a_caf_is_no_audio(read):
    notes = b"free" + (2560).to_bytes(8) + bytes(range(256)) * 10
    np.testing.assert_array_equal(read(encoded(SAMPLES, "CAF"), notes), SAMPLES)


@pytest.mark.parametrize(("rate", "length"), [(RATE, 8192), (11_025, 8200), (12_340, 600_999)])
def test_a_stale_count_in_flac_is_mended(read, rate, length):
    samples = np.resize(SAMPLES, (length, 2))
    content = bytearray(encoded(samples, "FLAC", rate))
    content[22:26] = (4096).to_bytes(4)
    np.testing.assert_array_equal(read(content), samples)


def test_an_unfinished_aiff_is_refused(read):
    stale, whole = (encoded(samples, "AIFF") for samples in (SAMPLES[:1000], SAMPLES))
    np.testing.assert_array_equal(read(whole, ID3), SAMPLES)
    with pytest.raises(AudioError, match="more audio than its header states"):
        read(stale, whole[len(stale) :])


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (16_000, 2), (44_100, 2), (48_000, 1)])
@pytest.mark.parametrize("step", [1, -1], ids=["loud first", "quiet first"])
def test_soundfile_reads_all_of_an_mp3_without_an_index(tmp_path, rate, channels, step):
    samples = np.pad(SAMPLES[:, :channels] / 4, ((0, 20_000), (0, 0)))[::step]
    soundfile.write(path := tmp_path / "a.mp3", samples, rate, bitrate_mode="VARIABLE")
    expected, content = soundfile.read(path, always_2d=True)[0], path.read_bytes()
    second_frame = content.index(content[:2], content.index(b"LAME") + 36)
    path.write_bytes(ID3 + content[second_frame:] + METADATA["tags"])
    with closing(open_audio(path, decoder="soundfile")) as file:
        found = file.read(0, file.num_samples).numpy().T
    delay = 576  # The encoder's, which only the index records.
    np.testing.assert_allclose(found[delay : delay + len(samples)], expected, atol=1e-4)


def with_rate(rate):
    header, samples = wav()
    struct.pack_into("<2I", header, 24, rate, 6 * rate)
    return header, samples


@pytest.mark.parametrize("rate", [1, 10_000_000])
def test_an_absurd_rate_is_refused(read, rate):
    with pytest.raises(AudioError, match=f"{rate:,} Hz; rates from 100 to 2,000,000 Hz"):
        read(*with_rate(rate))


@pytest.mark.parametrize("rate", [250, 1_536_000])
def test_a_rare_rate_is_read(read, rate):
    np.testing.assert_array_equal(read(*with_rate(rate)), SAMPLES)

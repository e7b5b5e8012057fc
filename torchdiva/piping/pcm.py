"""Raw, interleaved, little-endian samples."""

import struct

import numpy as np

from torchdiva._utils.options import SAMPLE_BYTES

# So much of the input's start tells whether it is a file with a header.
HEADER_BYTES = 36
_CONTAINERS = {b"RIFF": "WAV", b"RF64": "WAV", b"fLaC": "FLAC", b"OggS": "Ogg"}


def decode(data: bytes, encoding: str, channels: int) -> np.ndarray:
    """(channel, time), at a full scale of one. What is not a number becomes a dropout."""
    if encoding == "float32":
        samples = np.nan_to_num(np.frombuffer(data, "<f4"), posinf=0, neginf=0)
    else:
        width = SAMPLE_BYTES[encoding]
        words = np.zeros((len(data) // width, 4), np.uint8)
        words[:, 4 - width :] = np.frombuffer(data, np.uint8).reshape(-1, width)
        samples = words.view("<i4") / 2**31
    return samples.reshape(-1, channels).T.astype(np.float32, order="C")


def encode(samples: np.ndarray, encoding: str) -> tuple[bytes, int]:
    """The bytes of one channel, and how many of its samples had to be clipped."""
    samples = np.nan_to_num(samples)
    if encoding == "float32":
        return samples.astype("<f4").tobytes(), 0
    width = SAMPLE_BYTES[encoding]
    full = 2 ** (8 * width - 1)
    steps = np.round(samples.astype(np.float64) * full)
    words = steps.clip(-full, full - 1).astype("<i4")
    return words[:, None].view(np.uint8)[:, :width].tobytes(), int((words != steps).sum())


def describe_header(start: bytes) -> str | None:
    """What the input begins with, if that is not samples."""
    if (name := _CONTAINERS.get(start[:4])) is None:
        return None
    if start[8:16] != b"WAVEfmt " or len(start) < HEADER_BYTES:
        return f"the header of a {name} file"
    channels, rate, bits = struct.unpack_from("<HI6xH", start, 22)
    return f"the header of a WAV file ({channels} channels of {bits} bits at {rate} Hz)"

"""A whole recording's microphones without the echo of its loopback."""

from collections.abc import Callable

from torch import Tensor

from torchdiva._utils import checks, precision
from torchdiva.functional.common.frames import around
from torchdiva.functional.common.layout import flatten_batch
from torchdiva.functional.common.settings import DRY_HOP_SECONDS
from torchdiva.functional.echo.offline import predict_echo
from torchdiva.kernels import backend as backends
from torchdiva.kernels import ops
from torchdiva.nn.exporting import custom_op
from torchdiva.nn.stft import STFT

# A quiet signal is zero now and then, but not with so many samples to either side.
_DROPOUT_REACH = 2


def without_echo(
    microphones: Tensor,
    played: Tensor,
    lengths: Tensor | None,
    sample_rate: int,
    backend: str = "auto",
) -> Tensor:
    """The signals are (..., channel, time), and `lengths` counts samples.

    It has an STFT of its own: short hops predict best, and the way back to a waveform removes most
    of the error that a filter within each bin leaves.
    """
    batch, samples, device = microphones.shape[:-2], microphones.shape[-1], microphones.device
    lengths = checks.lengths(lengths, batch, samples, "samples", device)
    if custom_op.is_wanted():
        return _operator(microphones, lengths, played, sample_rate, backend)
    with precision.full(device), backends.running(backend, device):
        if not microphones.numel() or ops.is_surely_none(played != 0):
            return microphones.to(precision.real_dtype(microphones), copy=True)
        stft = STFT.near(DRY_HOP_SECONDS * sample_rate)
        x, z = stft(microphones, lengths), stft(played, lengths)
        frames, hop_seconds = stft.num_frames(lengths).flatten(), stft.hop_length / sample_rate
        echo = predict_echo(flatten_batch(x), flatten_batch(z), frames, hop_seconds)
        echo = stft.inverse(echo.reshape(x.shape), samples, lengths)
    # A dropout has no echo, and must stay silent for the later stages to tell it.
    is_dropped = around(microphones == 0, _DROPOUT_REACH).all(-1)
    return microphones - echo.masked_fill(is_dropped, 0)


def _rebuild(sample_rate: int, backend: str) -> Callable[..., Tensor]:
    return lambda x, lengths, played: without_echo(x, played, lengths, sample_rate, backend)


_operator = custom_op.declare(
    "cancel_echo",
    ["played"],
    ["int sample_rate", "str backend"],
    _rebuild,
    lambda x, *_: x.new_empty(x.shape, dtype=precision.real_dtype(x)),
)

"""Calls of any batch and length as calls of a few sizes, since padding changes no item's output."""

from typing import Any

from torch import Tensor, nn

from torchdiva._utils import checks
from torchdiva.nn.graphs import keeping
from torchdiva.nn.graphs.replaying import Method

# A size has so many leading bits, so there are four in an octave, and at most a fifth is padding.
BITS = 3
# Below so many samples, the time hardly depends on the length.
LEAST_SAMPLES = 1 << 14


def padded_shape(items: int, samples: int) -> tuple[int, int]:
    return _rounded_up(items), _rounded_up(max(samples, LEAST_SAMPLES))


def run_padded(
    front_end: Any, method: Method, waveform: Tensor, lengths: Any, *hints: Tensor | None
) -> Tensor:
    """`method(front_end, waveform, lengths, mask, init, activity)`, on one axis of items."""
    checks.signal("waveform", waveform, ("channel", "time"))
    batch, samples, device = waveform.shape[:-2], waveform.shape[-1], waveform.device
    lengths = checks.lengths(lengths, batch, samples, "samples", device)
    items, length = padded_shape(batch.numel(), samples)
    frames = front_end.stft.num_frames(length) - front_end.stft.num_frames(samples)

    def pad(value: Any, more: int) -> Tensor:
        checks.tensor("a hint", value)
        if (
            value.shape[: len(batch)] != batch
            or value.ndim < len(batch) + 2
            or value.device != device
        ):
            raise ValueError("Expected a hint with the waveform's batch axes, on its device.")
        value = value.reshape(batch.numel(), *value.shape[len(batch) :])
        return nn.functional.pad(
            value, (0, more, *(0, 0) * (value.ndim - 2), 0, items - len(value))
        )

    lengths = nn.functional.pad(lengths.flatten(), (0, items - batch.numel()))
    pairs = zip(hints, (frames, 0, length - samples), strict=True)
    padded = [None if hint is None else pad(hint, more) for hint, more in pairs]
    voices = keeping.run(front_end, method, pad(waveform, length - samples), lengths, *padded)
    voices = voices[: batch.numel(), ..., :samples]
    return voices.reshape(*batch, *voices.shape[1:]).contiguous()


def _rounded_up(size: int) -> int:
    step = 1 << max(size.bit_length() - BITS, 0)
    return -(-size // step) * step

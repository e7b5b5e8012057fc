"""Which channels of a recording are worth listening to."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

# From a first sample and the one after the last, to those samples as (channel, time).
Read = Callable[[int, int], Tensor]

# The work grows with the square of the channels, and more than these tell little more.
MAX_CHANNELS = 8
# A channel that correlates so well with another is a copy of it, and not a second microphone.
COPY_CORRELATION = 0.99999
# So many clicks of up to so many samples are clipped at this multiple of the rest's peak. They
# would otherwise make all channels look like copies.
MAX_CLICKS, CLICK_SAMPLES, CLICK_HEADROOM = 8, 64, 10

_EXPECTED = "Expected two channels or more, to tell talkers apart by where they are"


class TooFewChannelsError(ValueError):
    """The recording has sound, but not from two microphones."""


def choose_channels(windows: Iterable[Tensor]) -> list[int]:
    """The live channels of the first window that has two or more, or none if all is silent."""
    has_sound = False
    for waveform in windows:
        check_channels(len(waveform))
        live = _live_channels(waveform)
        if len(live) > 1:
            count = min(len(live), MAX_CHANNELS)
            return [live[index * len(live) // count] for index in range(count)]
        has_sound = has_sound or bool(live)
    if has_sound:
        raise TooFewChannelsError(f"{_EXPECTED}, found that all but one are silent or copies.")
    return []


def check_channels(count: int) -> None:
    if count < 2:
        raise TooFewChannelsError(f"{_EXPECTED}, found {count}.")


def normalize(waveform: Tensor) -> Tensor:
    """Each channel with a peak of one, in single precision, and zero where it was not finite."""
    waveform = waveform.to(torch.promote_types(waveform.dtype, torch.float32)).nan_to_num(0, 0, 0)
    peaks = max_pool1d(waveform.abs(), min(CLICK_SAMPLES, waveform.shape[1]), ceil_mode=True)
    loudest = peaks.topk(min(MAX_CLICKS + 1, peaks.shape[1])).values
    peak, limit = loudest[:, :1], CLICK_HEADROOM * loudest[:, -1:]
    peak = peak.where(limit == 0, torch.minimum(peak, limit))
    return (waveform / peak.where(peak > 0, 1)).clamp_(-1, 1).float()


def _live_channels(waveform: Tensor) -> list[int]:
    # Differences leave out an offset, and the rumble that close microphones have in common.
    changes = normalize(waveform).diff()
    products = (changes @ changes.T).cpu().double()
    norms = products.diagonal().sqrt()
    is_copy = (products.abs() > COPY_CORRELATION * norms * norms[:, None]).tril(-1).any(1)
    return ((norms > 0) & ~is_copy).nonzero()[:, 0].tolist()

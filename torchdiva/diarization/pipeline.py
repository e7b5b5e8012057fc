"""The stages of diarisation in order, over a recording that is read a window at a time."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchdiva._utils import checks, precision
from torchdiva.diarization.channels import Read, check_channels, choose_channels
from torchdiva.diarization.clustering import cluster
from torchdiva.diarization.localization import estimate_delays, reliable_channels, to_positions
from torchdiva.diarization.mixture import Presence, estimate_presence
from torchdiva.diarization.spectra import Framing, Spectra, analyze
from torchdiva.diarization.talkers import assign_talkers, rank_sources
from torchdiva.diarization.turns import TalkerTurn, mark_turns

# If fewer talkers are found than there are said to be, closer places are told apart.
TOLERANCES = (1, 0.5)


def diarize(waveform: Tensor, sample_rate: int, num_talkers: int | None = None) -> Tensor:
    """Who speaks when, overlaps included, from the array alone.

    Talkers are told apart by where their sound comes from, and followed while they walk and talk.
    The positions of the microphones are not needed.

    Args:
        waveform: (channel, time), from two or more microphones that share a clock.
        sample_rate: In hertz.
        num_talkers: How many people speak, if that is known. The result then has so many rows, of
            which the last are all false if fewer could be told apart.

    Returns:
        (talker, time), boolean, on the device of `waveform`, as `FrontEnd` takes for `activity`.
        Talkers are in the order in which they first speak. Silence has none.

    Raises:
        ValueError: If only one channel has a signal of its own.
    """
    checks.signal("waveform", waveform, ("channel", "time"))
    if waveform.is_complex():
        raise TypeError(f"Expected a real waveform, found {waveform.dtype}.")
    if waveform.ndim != 2:
        raise ValueError(
            f"Expected one recording of shape (channel, time), found {tuple(waveform.shape)}. "
            "Diarise the items of a batch one by one."
        )
    check_channels(len(waveform))
    samples = waveform.shape[1]
    turns = find_turns(
        lambda start, stop: waveform[:, start:stop], samples, sample_rate, num_talkers=num_talkers
    )
    rows = num_talkers or len({turn.talker for turn in turns})
    activity = torch.zeros(rows, samples, dtype=torch.bool, device=waveform.device)
    for talker, start, stop in turns:
        activity[talker, start:stop] = True
    return activity


@torch.no_grad()
def find_turns(
    read: Read, num_samples: int, sample_rate: int, *, num_talkers: int | None = None
) -> list[TalkerTurn]:
    """As `diarize`, for a recording of any length, with the turns sorted by their start.

    `read(start, stop)` gives those samples as (channel, time), on the device that is to do the
    work. It is asked for about a minute at a time, and goes through the recording twice.

    Raises:
        TooFewChannelsError: A `ValueError`, if only one channel has a signal of its own.
    """
    framing = Framing.at(checks.integer("sample_rate", sample_rate, 1000))
    if num_talkers is not None:
        checks.integer("num_talkers", num_talkers, 1)
    windows = framing.windows(num_samples)
    if not windows:
        return []
    read = lru_cache(1)(read)
    with precision.full(read(*framing.samples(windows[0])).device):
        channels = choose_channels(read(*framing.samples(window)) for window in windows)

        @lru_cache(1)  # A short recording is transformed only once.
        def spectra(window: range) -> Spectra:
            return analyze(read(*framing.samples(window))[channels], framing)

        if not channels:
            return []
        presences, talkers = _find_talkers(spectra, windows, num_talkers)
    return mark_turns(presences, talkers, framing, num_samples)


def _find_talkers(
    spectra: Callable[[range], Spectra], windows: list[range], num_talkers: int | None
) -> tuple[list[Presence], dict[int, int]]:
    """When each source is heard, and the talker of each source that is not a noise."""
    estimates = [estimate_delays(spectra(window)) for window in windows]
    delays, scores = map(np.concatenate, zip(*estimates, strict=True))
    channels = reliable_channels(scores)
    positions = to_positions(delays[:, channels], scores[:, channels])
    for tolerance in TOLERANCES:
        labels = cluster(positions, tolerance)
        presences = [
            estimate_presence(
                spectra(window).of_channels(channels), labels[window], positions[window]
            )
            for window in windows
        ]
        voices, noises = rank_sources(presences)
        if len(voices) >= (num_talkers or 0):
            break
    return presences, assign_talkers(voices, noises, num_talkers, labels, positions)

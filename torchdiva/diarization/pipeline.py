"""The stages of diarisation in order, over a recording that is read a window at a time."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchdiva import checks
from torchdiva.diarization.channels import Read, check_channels, choose_channels
from torchdiva.diarization.clustering import cluster
from torchdiva.diarization.localization import estimate_delays, to_positions
from torchdiva.diarization.mixture import estimate_presence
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
    read = lru_cache(1)(read)
    channels = choose_channels(read(*framing.samples(window)) for window in windows)
    if not channels:
        return []

    @lru_cache(1)  # A short recording is transformed only once.
    def spectra(window: range) -> Spectra:
        return analyze(read(*framing.samples(window))[channels], framing)

    delays, scores = zip(*(estimate_delays(spectra(window)) for window in windows), strict=True)
    positions = to_positions(np.concatenate(delays), np.concatenate(scores))
    for tolerance in TOLERANCES:
        labels = cluster(positions, tolerance)
        presences = [estimate_presence(spectra(w), labels[w], positions[w]) for w in windows]
        speaking, noises = rank_sources(presences)
        if len(speaking) >= (num_talkers or 0):
            break
    count = num_talkers or len(speaking)
    talkers = assign_talkers(
        speaking + noises[: max(count - len(speaking), 0)], count, labels, positions
    )
    return mark_turns(presences, talkers, framing, num_samples)

"""The stages of diarisation in order, over a recording that is read a window at a time."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdiva._utils import checks
from torchdiva.diarization.channels import check_channels, choose_channels, steady_spectra
from torchdiva.diarization.clustering import cluster
from torchdiva.diarization.crosstalk import add_hidden_sources
from torchdiva.diarization.doubts import moved_array, unvoiced_source, wordless_sources
from torchdiva.diarization.localization import Cues, estimate_cues
from torchdiva.diarization.mixture import Presence, estimate_presence
from torchdiva.diarization.parameters import MERGING
from torchdiva.diarization.positions import find_positions
from torchdiva.diarization.recounting import recount
from torchdiva.diarization.spectra import Read, Spectrogram
from torchdiva.diarization.speech_check import speaking_sources
from torchdiva.diarization.talkers import assign_talkers, rank_sources, without_empty_room
from torchdiva.diarization.turns import TalkerTurn, mark_turns, talker_shares
from torchdiva.kernels import backend
from torchdiva.voice_activity import silero


def diarize(
    waveform: Tensor,
    sample_rate: int,
    num_talkers: int | None = None,
    *,
    check_speech: bool = False,
) -> Tensor:
    """Who speaks when, overlaps included, from the array alone.

    Talkers are told apart by where their sound comes from, and followed while they walk and talk.
    Those who talk at once are also told apart by FastDIVA, with the pretrained model. The positions
    of the microphones are not needed.

    Args:
        waveform: (channel, time), from two or more microphones that share a clock.
        sample_rate: In hertz.
        num_talkers: How many people speak, if that is known. The result then has so many rows, of
            which the last are all false if fewer could be told apart.
        check_speech: Without `num_talkers`, let a voice activity model leave out a dog and find a
            whisperer. It needs the `vad` extra. Doubts, such as what was left out, become warnings.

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
        lambda start, stop: waveform[:, start:stop],
        samples,
        sample_rate,
        num_talkers=num_talkers,
        check_speech=check_speech,
        warn=warnings.warn if check_speech else None,
    )
    rows = num_talkers or len({turn.talker for turn in turns})
    activity = torch.zeros(rows, samples, dtype=torch.bool, device=waveform.device)
    for talker, start, stop in turns:
        activity[talker, start:stop] = True
    return activity


@torch.no_grad()
def find_turns(
    read: Read,
    num_samples: int,
    sample_rate: int,
    *,
    num_talkers: int | None = None,
    check_speech: bool = False,
    memory: float | None = None,
    warn: Callable[[str], None] | None = None,
) -> list[TalkerTurn]:
    """As `diarize`, for a recording of any length, with the turns sorted by their start.

    `read(start, stop)` gives those samples as (channel, time), on the device that is to do the
    work. It is asked for seconds at a time, and goes through the recording twice or more.
    `memory` bounds the working memory, in bytes. `warn` is told where the turns may be wrong.

    Raises:
        TooFewChannelsError: A `ValueError`, if only one channel has a signal of its own.
    """
    checks.integer("sample_rate", sample_rate, 1000)
    if num_talkers is not None:
        checks.integer("num_talkers", num_talkers, 1)
    if check_speech:
        silero.pretrained()  # A missing extra is named before any work.
    spectrogram = Spectrogram(read, num_samples, sample_rate, memory)
    if not spectrogram.windows:
        return []
    with backend.running("auto", spectrogram.device):
        channels = choose_channels(spectrogram)
        if not channels:
            return []
        channels, positions = _locate(spectrogram, channels)
        presences, ranked, labels = _find_sources(spectrogram, channels, positions, num_talkers)
        talkers = voices = assign_talkers(*ranked, num_talkers, labels, positions)
        if check_speech and not num_talkers:
            presences, talkers = speaking_sources(spectrogram, channels, presences, voices)
        # Those who failed that check keep a row for now, or separation would find them anew.
        shares = talker_shares(without_empty_room(presences), voices | talkers)
        shares = recount(spectrogram, channels, shares, len(ranked[0]), num_talkers)
        shares[list(set(voices.values()) - set(talkers.values()))] = 0
    if warn:
        loudest = np.array([talkers.get(label, -1) for label in labels[:, 0].tolist()])
        for doubt in (
            *moved_array(loudest, positions[:, 0], spectrogram.framing),
            *unvoiced_source(presences, {*voices, *talkers}, spectrogram.framing),
            *wordless_sources(presences, set(voices) - set(talkers), spectrogram.framing),
        ):
            warn(doubt)
    return mark_turns(shares, spectrogram.framing, num_samples)


def _locate(
    spectrogram: Spectrogram, channels: tuple[int, ...]
) -> tuple[tuple[int, ...], np.ndarray]:
    """Those of the `channels` that prove reliable, and the position of each segment."""
    spectra = (spectrogram.spectra(window, channels) for window in spectrogram.windows)
    reliable, positions = find_positions(Cues.joined(map(estimate_cues, spectra)))
    return tuple(channels[index] for index in reliable), positions


def _find_sources(
    spectrogram: Spectrogram,
    channels: tuple[int, ...],
    positions: np.ndarray,
    num_talkers: int | None,
) -> tuple[list[Presence], tuple[list[int], list[int]], np.ndarray]:
    """When each source is heard, the voices and the noises among them, and their labels."""
    for magnification in (1, MERGING.closer_look):
        closer = magnification * positions
        tracked = cluster(closer[:, 0])
        labels = add_hidden_sources(tracked, closer)
        presences = [
            estimate_presence(
                steady_spectra(spectrogram, window, channels), labels[window], positions[window]
            )
            for window in spectrogram.windows
        ]
        voices, noises = rank_sources(presences, first_hidden=int(tracked.max()) + 1)
        if len(voices) >= (num_talkers or 0):
            break
    return presences, (voices, noises), labels

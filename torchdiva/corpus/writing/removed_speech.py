"""Noticing that a voice was removed: stretches that sound like speech, and that the output lacks.

A voice may also be garbled at its full level, when only its lowest bands or its echo are left.

This runs on every output, so it looks only at the spectra of one microphone and of the output. It
uses NumPy, which stays on the writing thread, where torch would compete with the layer.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_HOP_SECONDS, _HOPS_PER_FRAME = 0.016, 3
# The edges of the bands in hertz. The first four bands hold the pitch and the first formant.
_EDGES = np.array([100, 170, 270, 380, 520, 700, 920, 1200, 1530, 1950, 2470, 3120, 3900])
_LOW_BANDS = 4
# In frames: 2 s, every quarter of a second. Shorter excerpts find a brief reply, and more noises.
_EXCERPT, _STEP = 125, 16
# The output lacks what is so many dB below the microphone. Dereverberation alone takes up to 9.
_MIN_LOSS = 11.0
# It garbles what loses so many dB at its onsets, on average over their bands, in all but this share
# of them. Dereverberation spares onsets, and a talker among removed noises has some of their own.
_MIN_ONSET_LOSS, _SPARED_SHARE = 5.5, 0.1
# That is so many dB more than the level loses, or the voice is only turned down.
_MIN_EXCESS = 1.0
# At an onset, so many bands have doubled their power within so many frames,
_ONSET_BANDS, _ONSET_FRAMES = 4, 3
# and are at least so many times their quiet level, and this share of their loud one.
_ABOVE_QUIET, _BELOW_LOUD = 8.0, 0.1
# A voice belongs to the background if it is so many dB below the loudest excerpt, or fewer than so
# many above the noise, as the voices in babble are.
_MAX_DISTANCE, _MIN_SNR = 20.0, 12.0
# The longest pause within a stretch, in seconds.
_MAX_PAUSE = 1.0
# One stretch at least has so many excerpts of speech. Noise passes for speech now and then.
_MIN_EXCERPTS = 3

# What tells speech from other sounds. Each lower bound lets more of the named ones pass if lowered.
# The dB between loud and quiet frames, which babble and machines do not reach.
_MIN_RANGE = 13.0
# The dB by which the low bands vary within half a second, which birds and clatter do not reach.
_MIN_MODULATION, _SYLLABLE_FRAMES = 3.5, 31
# The share of that variation which changes the spectrum's shape. Knocks and barks change its level.
_MIN_SHAPE_SHARE = 0.6
# After so many frames, the harmonics of short and of long notes correlate better than a voice's.
_MAX_PERSISTENCE = {4: 0.75, 16: 0.4}
# Frames within so many dB of the loud ones are active. A lone bang has under this share of them.
_ACTIVE_RANGE, _MIN_ACTIVE_SHARE = 12.0, 0.3

_TINY = 1e-30


class RemovedSpeech:
    """Takes consecutive pieces of a recording of any length."""

    def __init__(self, sample_rate: int) -> None:
        self._rate, self._hop = sample_rate, max(round(_HOP_SECONDS * sample_rate), 1)
        self._edges = np.round(_EDGES * _HOPS_PER_FRAME * self._hop / sample_rate).astype(int)
        self._held: list[np.ndarray] = []
        self._position, self._loudest = 0, 0.0
        self._found: list[tuple[float, float, float]] = []  # Start, end and energy.
        self._pauses: list[float] = []  # The energy of each excerpt's quiet frames.

    def add(self, microphone: np.ndarray, voices: np.ndarray) -> None:
        """`microphone` is (time,), and `voices` are (source, time) as that microphone has them."""
        if self._rate < 2 * _EDGES[-1]:
            return
        signals = np.concatenate([*self._held, np.vstack([microphone, voices])], axis=1)
        frames = signals.shape[1] // self._hop - _HOPS_PER_FRAME + 1
        firsts = range(0, frames - _EXCERPT + 1, _STEP)
        if firsts:
            self._search(self._power(signals), firsts)
        passed = len(firsts) * _STEP
        self._held, self._position = [signals[:, passed * self._hop :]], self._position + passed

    def stretches(self) -> list[list[float]]:
        """The start and end of each, in seconds."""
        if not self._found:
            return []
        noise = _decibels(float(np.quantile(self._pauses, 0.1)))
        background = max(_decibels(self._loudest) - _MAX_DISTANCE, noise + _MIN_SNR)
        groups: list[list[tuple[float, float]]] = []
        for start, end, energy in self._found:
            if _decibels(energy) < background:
                continue
            if not groups or start - groups[-1][-1][1] > _MAX_PAUSE:
                groups.append([])
            groups[-1].append((start, end))
        if all(len(group) < _MIN_EXCERPTS for group in groups):
            return []
        return [
            [round(min(map(min, group)), 1), round(max(map(max, group)), 1)] for group in groups
        ]

    def _power(self, signals: np.ndarray) -> np.ndarray:
        """(signal, frame, bin), within the bands."""
        length = _HOPS_PER_FRAME * self._hop
        frames = sliding_window_view(signals, length, axis=1)[:, :: self._hop]
        spectra = np.fft.rfft(frames * np.hanning(length).astype(signals.dtype))
        return np.abs(spectra[..., self._edges[0] : self._edges[-1]]).astype(float) ** 2

    def _search(self, power: np.ndarray, firsts: range) -> None:
        bands = self._edges[:-1] - self._edges[0]
        before, after = (np.add.reduceat(p, bands, axis=1) for p in (power[0], power[1:].sum(0)))
        heard, kept = before.sum(1), after.sum(1)
        for first in firsts:
            excerpt = slice(first, first + _EXCERPT)
            energy = heard[excerpt].mean()
            self._pauses.append(np.sort(heard[excerpt])[_EXCERPT // 10])
            self._loudest = max(self._loudest, energy)
            is_lost = _decibels(energy) - _decibels(kept[excerpt].mean()) > _MIN_LOSS
            is_lost = is_lost or _is_garbled(before[excerpt], after[excerpt])
            if is_lost and _is_speech(power[0, excerpt], bands):
                active = self._position + first + np.flatnonzero(_active(heard[excerpt]))
                start, end = int(active[0]), int(active[-1]) + _HOPS_PER_FRAME
                seconds = self._hop / self._rate
                self._found.append((start * seconds, end * seconds, energy))


def _is_garbled(before: np.ndarray, after: np.ndarray) -> bool:
    """From the power of the microphone and of the output, (frame, band). All bands count alike."""
    before, after = _smooth(before, 3), _smooth(after, 3)
    quiet, loud = np.sort(before, axis=0)[[_EXCERPT // 10, -1 - _EXCERPT // 10]]
    rises = before > np.maximum(_ABOVE_QUIET * quiet, _BELOW_LOUD * loud)
    rises[:_ONSET_FRAMES] = False
    rises[_ONSET_FRAMES:] &= before[_ONSET_FRAMES:] > 2 * before[:-_ONSET_FRAMES]
    onsets = rises.sum(1) >= _ONSET_BANDS
    losses = (_decibels(before[onsets]) - _decibels(after[onsets])).mean(1, where=rises[onsets])
    if (losses <= _MIN_ONSET_LOSS).sum() >= _SPARED_SHARE * len(losses):
        return False
    return bool(losses.mean() - _decibels(before.sum()) + _decibels(after.sum()) > _MIN_EXCESS)


def _is_speech(power: np.ndarray, bands: np.ndarray) -> bool:
    """`power` is (frame, bin), and `bands` are the first bins of each."""
    loud, quiet = np.quantile(_decibels(power.sum(1)), [0.9, 0.1])
    active = _active(power.sum(1))
    if loud - quiet < _MIN_RANGE or active.mean() < _MIN_ACTIVE_SHARE:
        return False
    energies = _smooth(np.add.reduceat(power, bands, axis=1), 3)
    # The floor is 30 dB down, so that the depth of a pause does not count.
    levels = _decibels(energies + 1e-3 * energies.mean(1).max())
    modulation = levels - _smooth(levels, _SYLLABLE_FRAMES)
    shape = modulation - modulation.mean(1, keepdims=True)
    ripple = _ripple(power)
    return bool(
        modulation[:, :_LOW_BANDS].std() > _MIN_MODULATION
        and shape.std() > _MIN_SHAPE_SHARE * modulation.std()
        and all(_persistence(ripple, active, lag) < most for lag, most in _MAX_PERSISTENCE.items())
    )


def _ripple(power: np.ndarray) -> np.ndarray:
    """The lower half of each frame's spectrum without its envelope, at unit length."""
    lower = power[:, : power.shape[1] // 2]
    levels = _decibels(lower + 1e-4 * power.max(1, keepdims=True))
    ripple = levels - _smooth(levels.T, 15).T
    return ripple / (np.linalg.norm(ripple, axis=1, keepdims=True) + _TINY)


def _persistence(ripple: np.ndarray, active: np.ndarray, lag: int) -> float:
    """The mean correlation of active frames that are `lag` apart."""
    correlations = (ripple[lag:] * ripple[:-lag]).sum(1)
    both = active[lag:] & active[:-lag]
    return correlations[both].sum() / max(both.sum(), 1)


def _active(energies: np.ndarray) -> np.ndarray:
    levels = _decibels(energies)
    return levels > np.quantile(levels, 0.9) - _ACTIVE_RANGE


def _smooth(values: np.ndarray, length: int) -> np.ndarray:
    """The moving average down each column, over an odd `length`."""
    padded = np.pad(values, ((length // 2, length // 2), (0, 0)), mode="symmetric")
    return sliding_window_view(padded, length, axis=0).mean(-1)


def _decibels(power: Any) -> Any:
    return 10 * np.log10(power + _TINY)

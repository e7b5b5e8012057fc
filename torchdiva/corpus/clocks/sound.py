"""What one device heard, in seconds and hertz, so that its sample rate does not matter."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from torchdiva.corpus.clocks.parameters import ENVELOPES, EXCERPTS

TINY = 1e-30


@dataclass(frozen=True)
class Sound:
    """The sum of a device's channels, of which `read` gives the samples from a start to a stop."""

    read: Callable[[int, int], np.ndarray]
    sample_rate: int
    num_samples: int
    num_channels: int = 1

    @property
    def seconds(self) -> float:
        return self.num_samples / self.sample_rate

    def spectra(self, starts: np.ndarray, seconds: float) -> np.ndarray:
        """(frame, freq), of frames that last `seconds` and begin at the nearest samples."""
        size, firsts = round(seconds * self.sample_rate), self._nearest(starts)
        start, stop = firsts[0], firsts[-1] + size
        samples = np.zeros(stop - start, np.float32)
        if (first := max(start, 0)) < (last := min(stop, self.num_samples)):
            samples[first - start : last - start] = self.read(first, last)
        frames = sliding_window_view(samples, size)[firsts - start]
        count = round(EXCERPTS.top_hz * seconds)
        spectra = fft.rfft(frames * np.hanning(size).astype(np.float32))[:, :count]
        return np.pad(spectra, ((0, 0), (0, count - spectra.shape[1])))

    def on_samples(self, times: np.ndarray) -> np.ndarray:
        """The times at which those frames really begin."""
        return self._nearest(times) / self.sample_rate

    @cached_property
    def onsets(self) -> np.ndarray:
        """(band, hop): how much the level rises, which reverberation hardly changes."""
        levels = np.log1p(self._powers)
        return np.diff(levels, prepend=levels[:, :1]).clip(min=0)

    @property
    def active_seconds(self) -> float:
        return float(self.is_active.sum() * ENVELOPES.hop_seconds)

    @cached_property
    def is_active(self) -> np.ndarray:
        """For each hop, whether something stands out from the steady noise."""
        hops = round(ENVELOPES.smoothing_seconds / ENVELOPES.hop_seconds)
        is_on = ndimage.minimum_filter1d(self._powers, hops) > 0
        powers = _over_floor(ndimage.uniform_filter1d(self._powers, hops) * is_on)
        return np.asarray((powers > ENVELOPES.above_floor).any(0))

    @cached_property
    def _powers(self) -> np.ndarray:
        """(band, hop), as multiples of each band's floor."""
        hop, frame = ENVELOPES.hop_seconds, ENVELOPES.frame_seconds
        starts: np.ndarray = np.arange(0, max(self.seconds - frame, hop), hop)
        blocks = np.array_split(starts, 1 + int(self.seconds / ENVELOPES.block_seconds))
        edges = np.round(np.array(ENVELOPES.band_starts_hz) * frame).astype(int)
        powers = [np.add.reduceat(abs(self.spectra(b, frame)) ** 2, edges, 1) for b in blocks]
        return _over_floor(np.concatenate(powers).T)

    def _nearest(self, times: np.ndarray) -> np.ndarray:
        return np.round(times * self.sample_rate).astype(int)


def _over_floor(powers: np.ndarray) -> np.ndarray:
    """Digital silence is no floor."""
    if not (heard := powers[:, powers.any(0)]).size:
        return powers
    quiet = np.quantile(heard, ENVELOPES.floor_quantile, axis=1)
    floor = np.maximum(quiet, ENVELOPES.lowest_floor * heard.mean(1)) + TINY
    return powers / floor[:, None].astype(np.float32)

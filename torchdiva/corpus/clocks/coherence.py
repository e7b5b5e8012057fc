"""The drift and the delays between two recordings, from the phases of their cross-spectra.

While a source stays put, its cross-spectrum turns by 2π·f·drift in each second. The product of two
frames' cross-spectra keeps that turn and loses the acoustic path, so a talker's place does not bias
it. This is the coherence drift of Schmalenstroeer et al. (2017), taken over many pairs of frames.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from torchdiva.corpus.clocks.parameters import DRIFT, EXCERPTS, OFFSET
from torchdiva.corpus.clocks.sound import TINY, Sound

# Correlations get so many lags for each bin, to show where their peaks are.
_OVERSAMPLING = 8


@dataclass(frozen=True)
class CrossSpectra:
    """Of frames in excerpts, with the phases that they have on the two devices' own clocks.

    Attributes:
        phases: (excerpt, frame, freq), of unit size.
        weights: The same shape, from 0 to 1: how far both stand out from what is steady.
        times: (excerpt, frame), the middle of each on the first device's clock.
    """

    phases: np.ndarray
    weights: np.ndarray
    times: np.ndarray
    frame_seconds: float

    @classmethod
    def of(
        cls, first: Sound, second: Sound, starts: np.ndarray, lags: np.ndarray, seconds: float
    ) -> "CrossSpectra":
        """Excerpts of `first` at `starts`, against those of `second` that are `lags` later."""
        frame = EXCERPTS.frame_seconds
        while seconds < EXCERPTS.min_frames * frame:
            frame /= 2
        times = first.on_samples(starts[:, None] + frame * np.arange(int(seconds / frame + 1e-6)))
        later = second.on_samples(times + lags[:, None])
        ours = np.stack([first.spectra(row, frame) for row in times])
        theirs = np.stack([second.spectra(row, frame) for row in later])
        phases = _unit(ours) * _unit(theirs).conj() * _turn(later - times, ours.shape[-1], frame)
        return cls(phases, _prominence(ours) * _prominence(theirs), times + frame / 2, frame)

    def coherence(self, drift: float, *, with_steady: bool = False) -> np.ndarray:
        """(excerpt,), in standard deviations of what unrelated sounds give."""
        steadied = self._steadied(drift) * (1 if with_steady else self.weights)
        powers = abs(steadied) ** 2
        pairs = abs(steadied.sum(1)) ** 2 - powers.sum(1)
        variance = (powers.sum(1) ** 2 - (powers**2).sum(1)).sum(-1)
        return pairs.sum(-1) / np.sqrt(variance.clip(min=1))

    def rough_drift(self) -> float:
        """How much faster the second clock runs, by all pairs of frames within an excerpt."""
        from scipy.signal import zoom_fft  # It is slow to import, and most runs have one device.

        count = self.phases.shape[1]
        products = fft.ifft((abs(fft.fft(self.phases, 2 * count, axis=1)) ** 2).sum(0), axis=0)
        slips = DRIFT.max_drift * self.frame_seconds * np.arange(1, count)
        drifts = _candidates(DRIFT.max_drift, count * self.frame_seconds)
        scores = sum(
            zoom_fft(product, [-slip, slip], len(drifts), fs=self.frame_seconds, endpoint=True).real
            for product, slip in zip(products[1:count], slips, strict=True)
        )
        return float(drifts[np.argmax(scores)])

    def drift(self, rough: float) -> float:
        """The drift that most pairs of blocks vote for, or 0 if it is not clearly another.

        A change of talker shifts the delay too, and would pull an average its way.
        """
        spans, slips, weights = self._slips(rough)

        def votes(change: float) -> float:
            return float(
                (weights / (1 + ((slips - change * spans) / DRIFT.tolerance_seconds) ** 2)).sum()
            )

        limit = min(DRIFT.max_change, DRIFT.max_slip_seconds / spans.max())
        change = float(max(_candidates(limit, spans.max()), key=votes))
        is_harmful = abs(rough + change) * spans.max() > DRIFT.harmless_seconds
        return rough + change if is_harmful and votes(change) > DRIFT.lead * votes(-rough) else 0.0

    def delay(self, drift: float, near: float) -> tuple[float, float]:
        """The lag at time 0 by GCC-PHAT, and how far the sound's paths spread to each side."""
        steadied = self.weights * self._steadied(drift) * self._turn(np.array(-near))
        blocks = np.add.reduceat(steadied, np.arange(0, steadied.shape[1], OFFSET.frames), axis=1)
        size = fft.next_fast_len(_OVERSAMPLING * blocks.shape[-1], real=True)
        correlations = fft.fftshift(fft.irfft(blocks.conj(), size).reshape(-1, size), axes=1)
        lags = self.frame_seconds * fft.fftshift(fft.fftfreq(size))
        heights = abs(correlations) / (correlations.std(1, keepdims=True) + TINY)
        is_peak = (heights > OFFSET.min_peak) & (abs(lags) <= OFFSET.far_seconds)
        if not is_peak.any():
            return near, OFFSET.far_seconds
        # Each clear block counts alike, or the nearest talker would decide.
        peaks = heights**4 * is_peak
        mass = (peaks / (peaks.sum(1, keepdims=True) + OFFSET.clear_peak**4)).sum(0)
        shares = mass.cumsum() / mass.sum()
        low, high = lags[np.searchsorted(shares, [OFFSET.outliers, 1 - OFFSET.outliers])]
        inner = (low <= lags) & (lags <= high)
        spread = min(float(high - low) / 2, OFFSET.max_spread_seconds)
        return near + float(np.average(lags, weights=mass * inner)), spread

    def _slips(self, drift: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For pairs of blocks: the time between them, how the delay changed, and how surely."""
        num_excerpts, num_frames, num_bins = self.phases.shape
        count = min(DRIFT.max_blocks // num_excerpts, num_frames // DRIFT.min_frames)
        cuts = np.array_split(np.arange(num_frames), count)
        steadied = self._steadied(drift)
        blocks = np.stack([steadied[:, cut].sum(1) for cut in cuts], 1).reshape(-1, num_bins)
        times = np.stack([self.times[:, cut].mean(1) for cut in cuts], 1).ravel()
        size = fft.next_fast_len(_OVERSAMPLING * num_bins, real=True)
        peaks = [
            _peaks(fft.irfft(block * blocks[n + 1 :].conj(), size))
            for n, block in enumerate(blocks[:-1])
        ]
        shifts, heights = np.concatenate(peaks, axis=1)
        early, late = np.triu_indices(len(blocks), 1)
        return times[late] - times[early], shifts * self.frame_seconds, heights**2

    def _steadied(self, drift: float) -> np.ndarray:
        return self.phases * self._turn(-drift * self.times) if drift else self.phases

    def _turn(self, delays: np.ndarray) -> np.ndarray:
        return _turn(delays, self.phases.shape[-1], self.frame_seconds)


def _turn(delays: np.ndarray, num_bins: int, frame_seconds: float) -> np.ndarray:
    """(..., freq): the phases of a cross-spectrum whose second signal is so much later."""
    cycles = (delays[..., None] / frame_seconds % 1).astype(np.float32) * np.arange(
        num_bins, dtype=np.float32
    )
    return np.exp(2j * np.pi * cycles)


def _candidates(limit: float, span: float) -> np.ndarray:
    count = int(limit * span / DRIFT.step_seconds) + 1
    return np.linspace(-limit, limit, 2 * count + 1)


def _peaks(correlations: np.ndarray) -> np.ndarray:
    """(2, row): each one's lag as a share of the period, by a parabola's vertex, and its height."""
    size, tops = correlations.shape[1], correlations.argmax(1)
    before, top, after = np.take_along_axis(correlations, (tops[:, None] + [-1, 0, 1]) % size, 1).T
    lags = (
        fft.fftfreq(size)[tops] + (after - before) / (2 * (2 * top - before - after) + TINY) / size
    )
    return np.stack([lags, top])


def _unit(spectra: np.ndarray) -> np.ndarray:
    return spectra / (abs(spectra) + TINY)


def _prominence(spectra: np.ndarray) -> np.ndarray:
    powers = abs(spectra) ** 2
    steady = EXCERPTS.above_median * np.median(powers, axis=1, keepdims=True)
    return (powers - steady).clip(min=0) / (powers + TINY)

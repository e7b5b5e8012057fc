"""Which of FastDIVA's outputs are voices, and when each of them speaks.

FastDIVA is asked for more sources than there should be. It takes sources to be independent, so an
output is a voice of its own only where it is. A spare one is left with noise, or with the
reverberation or the steps of a talker, whose syllables it then follows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.diarization.parameters import INDEPENDENCE, TURNS
from torchdiva.diarization.timing import STRIDE, frames, smooth
from torchdiva.functional.common.algebra import FAINT
from torchdiva.functional.common.bands import Bands, middle_bins
from torchdiva.functional.common.frames import delayed
from torchdiva.functional.common.settings import DRY_SPEECH
from torchdiva.functional.solver.parameters import CANDIDATES


@dataclass(frozen=True)
class Outputs:
    """On the host.

    Attributes:
        presence: (output, frame): the mean of the source model's mask.
        powers: (output, frame): at the reference microphone, of what the model is sure is speech.
        agree: (output, output, frame): whether the two have the same syllables around then.
    """

    presence: Tensor
    powers: Tensor
    agree: Tensor

    @staticmethod
    def of(masks: Tensor, source: Tensor, spectrum: Tensor, edges: Tensor) -> "Outputs":
        """From the model's `masks`, and the `source` and `spectrum` of its context."""
        low, high = map(DRY_SPEECH.bins, INDEPENDENCE.voice_hertz)
        bins = middle_bins(edges)
        presence = masks[:, (low <= bins) & (bins < high)].mean(1)
        weights = spectrum * (edges.diff() * (low <= bins))[:, None]
        powers = (masks**CANDIDATES.strictness * source * weights).sum(1)
        bands = Bands(INDEPENDENCE.bands, source, edges)
        envelopes = _on_usual_frames(bands.gather(masks.square() * source)).sqrt()
        # A voice that is split between two outputs by frequency shows only in all bands together.
        agree = _correlations(envelopes) > INDEPENDENCE.max_correlation
        agree |= _correlations(envelopes.mean(1, keepdim=True)) > INDEPENDENCE.max_broadband
        return Outputs(_on_usual_frames(presence), _on_usual_frames(powers), agree)

    def only(self, rows: list[int]) -> "Outputs":
        return Outputs(self.presence[rows], self.powers[rows], self.agree[rows][:, rows])

    def peaks(self) -> Tensor:
        """(output, 1): the presence of each while it speaks. That of a faint voice stays low."""
        return _smoothed(self.presence).quantile(1 - INDEPENDENCE.peak_share, 1, True) + FAINT

    def voices(self, is_speech: Callable[[int], bool]) -> list[int]:
        """Those with speech that no louder voice accounts for, with the loudest first.

        Most faint outputs are spare ones, so there `is_speech` has to confirm it.
        """
        totals, speaks = self.powers.sum(1), is_sure(self.presence / self.peaks())
        voices: list[int] = []
        for output in totals.argsort(descending=True).tolist():
            is_own = speaks[output] & ~(self.agree[output, voices] & speaks[voices]).any(0)
            own = is_own.sum() / speaks[output].sum()
            down = 10 * (totals.max() / self.powers[output, is_own].sum()).log10()
            if (down < INDEPENDENCE.loud_db and own > INDEPENDENCE.loud_own) or (
                down < INDEPENDENCE.faint_db and own > INDEPENDENCE.faint_own and is_speech(output)
            ):
                voices.append(output)
        return voices

    def shares(self, peaks: Tensor) -> Tensor:
        """(output, frame), like the mixture model's. Of two that agree, the louder one has it."""
        powers = smooth(self.powers, frames(INDEPENDENCE.around_seconds))
        follows = (self.agree & (powers[None] > powers[:, None])).any(1)
        shares = (self.presence / peaks).clamp_max(1)
        return shares * ((shares > INDEPENDENCE.silent) & ~follows)


def is_sure(shares: Tensor) -> Tensor:
    """Where they are enough for a turn."""
    return _smoothed(shares) > TURNS.min_peak


def _smoothed(shares: Tensor) -> Tensor:
    return smooth(shares, frames(TURNS.share_seconds))


def _correlations(envelopes: Tensor) -> Tensor:
    """Of the syllables around each frame, over the bands, at the lag at which they agree best."""
    reach = frames(INDEPENDENCE.around_seconds)
    syllables = envelopes - smooth(envelopes, frames(INDEPENDENCE.syllable_seconds))
    scales = (smooth(syllables.square(), reach) + FAINT).rsqrt()
    lagged = [
        (smooth(syllables[:, None] * delayed(syllables, lag), reach) * scales[:, None] * scales)
        for lag in range(frames(INDEPENDENCE.lag_seconds) + 1)
    ]
    best = torch.stack(lagged).mean(3).amax(0)
    return torch.maximum(best, best.transpose(0, 1))


def _on_usual_frames(series: Tensor) -> Tensor:
    return series.unflatten(-1, (-1, STRIDE)).mean(-1).cpu()

"""A source model that learns."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdiva import checks
from torchdiva.functional import wiener
from torchdiva.functional.bands import Bands
from torchdiva.functional.checkpointing import checkpointed
from torchdiva.functional.context import Context
from torchdiva.kernels import ops
from torchdiva.source_models.fixed import Speech
from torchdiva.source_models.network import BandNetwork

# 30 dB below a bin's mean. Finer detail is noise to the network, and steep to differentiate.
_FLOOR = 1e-3
# The network changes a weight by a factor of at most e to this power, which keeps Vᵗ in range.
_REACH = 5.0
_FEATURES = 6

# Of the output, and of the rest.
Pair = tuple[Tensor, Tensor]


class _Heard(NamedTuple):
    """Both powers in every bin, their logarithms, and the blind presence with its log odds."""

    powers: Pair
    levels: Pair
    odds: Tensor
    presence: Tensor

    @staticmethod
    def of(source: Tensor, rest: Tensor) -> "_Heard":
        levels = _level(source), _level(rest)
        odds = levels[0] - levels[1]
        return _Heard((source, rest), levels, odds, odds.sigmoid())


class Neural(nn.Module):
    """Learned corrections to `Speech` and to the blind Wiener stage, which start near zero.

    It sees only two powers at the reference microphone, of its output and of the rest, so it suits
    any array. One network serves all iterations, and another the Wiener stage.

    Args:
        bands: The networks work on so many mel-like bands.
        width: Their features for each band and frame.
        depth: The stages of the network in the iterations. The other, run once, has twice as many.
        stride: The networks take so many frames as one. 3 suits a dereverberating front end.
        scouts: Whether to use sub-band initialisation, in which the first three iterations show it
            only an eighth of the bins. That saves a fifth of the time.
        compares_candidates: Whether a call with seven or more iterations, for one source and
            without `mask` or `init`, extracts two candidates and keeps the one with louder speech.
    """

    # For modules that were pickled without them.
    stride = 1
    scouts = False
    compares_candidates = False

    def __init__(
        self,
        *,
        bands: int = 40,
        width: int = 24,
        depth: int = 2,
        stride: int = 1,
        scouts: bool = False,
        compares_candidates: bool = False,
    ) -> None:
        super().__init__()
        self.bands = checks.integer("bands", bands, 2)
        self.width = checks.integer("width", width, 1)
        self.depth = checks.integer("depth", depth, 1)
        self.stride = checks.integer("stride", stride, 1)
        self.scouts = bool(scouts)
        self.compares_candidates = bool(compares_candidates)
        self.prior = Speech()
        self.weigher = BandNetwork(_FEATURES, 3, bands, width, depth)
        self.judge = BandNetwork(_FEATURES, 6, bands, width, 2 * depth)

    def forward(self, power: Tensor, context: Context) -> Tensor:
        heard = _Heard.of(*context.split())
        spread, (terms,) = self._corrections(self.weigher, heard, context)
        # It is quick to repeat, and would keep four values for every bin and frame.
        correct = checkpointed(_corrected, power)
        return correct(self.prior(power, context), spread, terms, *heard.levels)

    def slope(self, power: Tensor, weights: Tensor, context: Context) -> Tensor:
        """That of `Speech`, with the corrections taken for constants."""
        prior = self.prior(power, context)
        return self.prior.slope(power, prior, context) * weights / prior

    def presence(self, source: Tensor, rest: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        heard = _Heard.of(source, rest)
        spread, terms = self._corrections(self.judge, heard, context)
        for_source, for_rest = (modulate(spread, each, *heard.levels) for each in terms)
        leak = wiener.leak(source, rest, context.valid.sum(-1, keepdim=True))
        # Bounded, so that the network can still raise a gain that is blindly zero.
        rest_odds = (heard.presence * (0.96 * leak)).add_(0.02).logit()
        return for_source.add_(heard.odds).sigmoid_(), for_rest.add_(rest_odds).sigmoid_()

    def _corrections(
        self, network: BandNetwork, heard: _Heard, context: Context
    ) -> tuple[Tensor, list[Tensor]]:
        """The `spread`, and each correction's `terms`, for `modulate`.

        A correction is a level for the band, plus shares of both powers' detail within the band.
        """
        source, fine = heard.powers[0], heard.levels
        bands = Bands(self.bands, source, context._subband_edges)
        typical = [bands.gather(level) for level in fine]
        mean = [_level(bands.gather(power)) for power in heard.powers]
        spectrum = (bands.gather(context.spectrum) * bands.num_bins + _FLOOR**2).log() / 3
        ratio = bands.gather(heard.presence) * 4 - 2
        levels = [level / 2 + 1 for level in (*typical, *mean)]
        features = torch.stack([*levels, ratio, spectrum.expand_as(ratio)], 2)

        valid = context.valid.expand(-1, source.shape[1], -1, -1).flatten(0, 1)[:, None]
        found = network(*self._pooled(features.flatten(0, 1), valid))
        if self.stride > 1:
            found = found.repeat_interleave(self.stride, -1)[..., : source.shape[-1]]
        terms = found.contiguous().unflatten(0, source.shape[:2]).unbind(2)

        def combine(level: Tensor, of_source: Tensor, of_rest: Tensor) -> Tensor:
            offset = level - of_source * typical[0] - of_rest * typical[1]
            return torch.stack([offset, of_source, of_rest], 2)

        return bands.triangles, [combine(*terms[i : i + 3]) for i in range(0, len(terms), 3)]

    def _pooled(self, features: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        """The means of the valid frames in each stride."""
        if self.stride == 1:
            return features, valid
        spare = 0, -features.shape[-1] % self.stride
        sums, counts = (
            nn.functional.pad(x, spare).unflatten(-1, (-1, self.stride)).sum(-1)
            for x in (features * valid, valid)
        )
        return sums / counts.clamp_min(1), counts > 0


@ops.composite
def modulate(spread: Tensor, terms: Tensor, one: Tensor, other: Tensor) -> Tensor:
    """a + b · one + c · other, for two signals of shape (..., freq, frame).

    The `terms` a, b and c are (..., 3, band, frame), and reach the bins through `spread`,
    (freq, band), in which each bin takes from two neighbouring bands.
    """
    a, b, c = terms.unbind(-3)
    return (spread @ a).addcmul_(spread @ b, one).addcmul_(spread @ c, other)


def _corrected(weights: Tensor, spread: Tensor, terms: Tensor, *levels: Tensor) -> Tensor:
    change = modulate(spread, terms / _REACH, *levels)
    return weights * (_REACH * change.tanh_()).exp_()


def _level(power: Tensor) -> Tensor:
    return (power + _FLOOR).log_()

"""A source model that learns."""

import torch
from torch import Tensor, nn

from torchdiva import checks
from torchdiva.functional import wiener
from torchdiva.functional.bands import Bands
from torchdiva.functional.context import Context
from torchdiva.source_models.fixed import Speech
from torchdiva.source_models.network import BandNetwork

# 30 dB below a bin's mean. Finer detail is noise to the network, and steep to differentiate.
_FLOOR = 1e-3
# The network changes a weight by a factor of at most e to this power, which keeps Vᵗ in range.
_REACH = 5.0
_FEATURES = 6


class Neural(nn.Module):
    """Learned corrections to `Speech` and to the blind Wiener stage, which start near zero.

    It sees only two powers at the reference microphone, of its output and of the rest, so it suits
    any array. One network serves all iterations, and another the Wiener stage.

    Args:
        bands: The networks work on so many mel-like bands.
        width: Their features for each band and frame.
        depth: The stages of the network in the iterations. The other, run once, has twice as many.
        stride: The networks take so many frames as one. 3 suits a dereverberating front end.
    """

    stride = 1  # For modules that were pickled without it.

    def __init__(
        self, *, bands: int = 40, width: int = 24, depth: int = 2, stride: int = 1
    ) -> None:
        super().__init__()
        self.bands = checks.integer("bands", bands, 2)
        self.width = checks.integer("width", width, 1)
        self.depth = checks.integer("depth", depth, 1)
        self.stride = checks.integer("stride", stride, 1)
        self.prior = Speech()
        self.weigher = BandNetwork(_FEATURES, 3, bands, width, depth)
        self.judge = BandNetwork(_FEATURES, 6, bands, width, 2 * depth)

    def forward(self, power: Tensor, context: Context) -> Tensor:
        (change,) = self._corrections(self.weigher, *context.split(), context)
        return self.prior(power, context) * (_REACH * (change / _REACH).tanh()).exp()

    def slope(self, power: Tensor, weights: Tensor, context: Context) -> Tensor:
        """That of `Speech`, with the corrections taken for constants."""
        prior = self.prior(power, context)
        return self.prior.slope(power, prior, context) * weights / prior

    def presence(self, source: Tensor, rest: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        for_source, for_rest = self._corrections(self.judge, source, rest, context)
        odds = (source + _FLOOR).log() - (rest + _FLOOR).log()
        leak = wiener.leak(source, rest, context.valid.sum(-1, keepdim=True))
        rest_gain = odds.sigmoid() * leak
        return (odds + for_source).sigmoid(), (_soft_logit(rest_gain) + for_rest).sigmoid()

    def _corrections(
        self, network: BandNetwork, source: Tensor, rest: Tensor, context: Context
    ) -> list[Tensor]:
        """Each is a level for the band, plus shares of both powers' detail within the band."""
        bands = Bands(self.bands, source)
        fine = [(power + _FLOOR).log() for power in (source, rest)]
        typical = [bands.gather(level) for level in fine]
        mean = [(bands.gather(power) + _FLOOR).log() for power in (source, rest)]
        spectrum = (bands.gather(context.spectrum) * source.shape[-2] + _FLOOR**2).log() / 3
        ratio = bands.gather((fine[0] - fine[1]).sigmoid()) * 4 - 2
        levels = [level / 2 + 1 for level in (*typical, *mean)]
        features = torch.stack([*levels, ratio, spectrum.expand_as(ratio)], 2)

        valid = context.valid.expand(-1, source.shape[1], -1, -1).flatten(0, 1)[:, None]
        found = network(*self._pooled(features.flatten(0, 1), valid))
        if self.stride > 1:
            found = found.repeat_interleave(self.stride, -1)[..., : source.shape[-1]]
        terms = found.unflatten(0, source.shape[:2]).unbind(2)

        def combine(level: Tensor, of_source: Tensor, of_rest: Tensor) -> Tensor:
            offset = bands.spread(level - of_source * typical[0] - of_rest * typical[1])
            return offset + bands.spread(of_source) * fine[0] + bands.spread(of_rest) * fine[1]

        return [combine(*terms[i : i + 3]) for i in range(0, len(terms), 3)]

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


def _soft_logit(gain: Tensor) -> Tensor:
    """Bounded, so that the network can still raise a gain that is blindly zero."""
    return (0.02 + 0.96 * gain).logit()

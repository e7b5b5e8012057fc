"""A source model that learns."""

from functools import reduce

import torch
from torch import Tensor, nn

from torchdiva._utils import checks
from torchdiva.functional.common.bands import Bands
from torchdiva.functional.common.checkpointing import checkpointed
from torchdiva.functional.common.context import Context
from torchdiva.functional.postprocessing import wiener
from torchdiva.kernels import ops
from torchdiva.source_models.corrections import Correction, modulate, reweigh, summarize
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
        (correction,) = self._corrections(self.weigher, *context.split(), context)
        # It is quick to repeat, and would keep four values for every bin and frame.
        return checkpointed(reweigh, power)(self.prior(power, context), _REACH, *correction)

    def slope(self, power: Tensor, weights: Tensor, context: Context) -> Tensor:
        """That of `Speech`, with the corrections taken for constants."""
        prior = self.prior(power, context)
        return self.prior.slope(power, prior, context) * weights / prior

    def presence(self, source: Tensor, rest: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        for_source, for_rest = self._corrections(self.judge, source, rest, context)
        # The blind log odds are the difference of the levels.
        mask = modulate(*for_source).add_(for_source.source).sub_(for_source.rest).sigmoid_()
        if context._is_mask_enough:
            return mask, mask
        leak = wiener.leak(source, rest, context.valid.sum(-1, keepdim=True))
        presence = (for_rest.source - for_rest.rest).sigmoid_()
        # Bounded, so that the network can still raise a gain that is blindly zero.
        rest_odds = (presence * (0.96 * leak)).add_(0.02).logit()
        return mask, modulate(*for_rest).add_(rest_odds).sigmoid_()

    def _corrections(
        self, network: BandNetwork, source: Tensor, rest: Tensor, context: Context
    ) -> list[Correction]:
        bands, frames = Bands(self.bands, source, context._subband_edges), source.shape[-1]
        summary, one, other = checkpointed(summarize, source)(bands.shares, source, rest, _FLOOR)
        valid = context.valid.expand(-1, source.shape[1], -1, -1).flatten(0, 1)[:, None]
        pooled = summary.flatten(0, 1)
        if self.stride > 1:
            pooled, valid = pool(pooled, valid, self.stride)
        spectrum = (bands.gather(context.spectrum) * bands.num_bins + _FLOOR**2).log() / 3
        spectrum = spectrum[:, None].expand(*source.shape[:2], 1, *pooled.shape[2:]).flatten(0, 1)
        features = torch.cat([pooled[:, :4] / 2 + 1, pooled[:, 4:] * 4 - 2, spectrum], 1)

        found = network(features, valid)
        if self.stride > 1:
            found = torch.stack([found] * self.stride, -1).flatten(-2)[..., :frames]
        terms = found.unflatten(0, source.shape[:2]).split(3, 2)
        return [Correction(one, other, bands.triangles, summary, each) for each in terms]


@ops.composite
def pool(features: Tensor, valid: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    """The means of the valid frames in each stride, and whether it has any."""
    weights = valid.to(features.dtype)
    sums, counts = (_sums(x, stride) for x in (features * weights, weights))
    return sums / counts.clamp_min(1), counts > 0


def _sums(series: Tensor, stride: int) -> Tensor:
    """Of so many frames at a time. `sum` is slow over so short an axis."""
    whole = nn.functional.pad(series, (0, -series.shape[-1] % stride))
    return reduce(torch.add, whole.unflatten(-1, (-1, stride)).unbind(-1))

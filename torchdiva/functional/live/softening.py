"""Filling the holes that a postfilter leaves within words, which recognisers suffer from."""

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import FAINT, divide, squared
from torchdiva.functional.live.parameters import SOFTENING
from torchdiva.kernels.numerics import safe_to_divide_by


def softened(output: Tensor, talker: Tensor) -> Tensor:
    """Each frame goes back towards the beamformer's `talker` as far as the output kept it.

    Both are (batch, freq, frame). A pause, of which little was kept, stays as quiet as it is.
    """
    peak = safe_to_divide_by(talker.abs().amax(1, keepdim=True))
    kept, given = (squared(divide(x, peak)).sum(1, keepdim=True) for x in (output, talker))
    presence = (kept / (given + FAINT)).sqrt().clamp_max(1)
    return torch.addcmul(output, talker - output, SOFTENING.share * presence)

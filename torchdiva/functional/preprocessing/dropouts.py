"""Finding the frames in which a channel has dropped out, is stuck, or only hisses.

A few dozen low bins tell, since there the microphones of an array hear much the same. Series are
(batch, channel, frame), and levels are natural logarithms of power. Frames are compared with those
`OVERLAP` before them, with which they share no sample.
"""

import math

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import epsilon
from torchdiva.functional.common.frames import OVERLAP, around, delayed, mean_where
from torchdiva.functional.preprocessing.parameters import DROPOUTS

# Far below the rounding error of single precision, so that only true silence comes near it.
SILENCE_FLOOR = 1e-21


def can_judge_frames(x: Tensor) -> bool:
    return x.shape[2] >= DROPOUTS.min_bins


def probe(x: Tensor) -> Tensor:
    """Bins of the lowest third of the range, closer together at its foot, and clear of DC."""
    bins = x.shape[2]
    if not can_judge_frames(x):
        return torch.arange(bins, device=x.device)
    first, count = max(bins // 100, 3), min(DROPOUTS.probe_bins, bins // 2)
    steps = torch.arange(count, device=x.device)
    spare = max(bins // 3 - first - count, 0)
    return first + steps + spare * steps.square() // count**2


def find(level: Tensor, match: Tensor, spread: Tensor, bins: int) -> Tensor:
    """The faulty frames, from `phase_agreement` on so many bins. No single one sways the level."""
    sounds = level > math.log(2 * SILENCE_FLOOR)
    hisses = _hisses(level, _agreement(match, spread), sounds, bins)
    loudest = level.masked_fill(hisses, math.log(SILENCE_FLOOR)).amax(1, keepdim=True)
    is_faint = level < loudest + math.log(DROPOUTS.silent)
    silent = sounds.any(1, keepdim=True) & ~hisses & (~sounds | is_faint)
    gaps = silent | _dips(level, sounds & ~hisses & ~silent)
    # The frames that overlap a fault are damaged too, and hiss is noticed late.
    return around(gaps, OVERLAP - 1).any(-1) | around(hisses, DROPOUTS.agreement_frames + 1).any(-1)


def _agreement(match: Tensor, spread: Tensor) -> Tensor:
    """How far each channel's phases advance as the others' do, in standard deviations of chance.

    That holds for any source, wherever it is, and whatever the channels' gains and delays.
    """
    reach = DROPOUTS.agreement_frames + OVERLAP // 2
    match, spread = (around(x, reach)[..., OVERLAP:].sum(-1) for x in (match, spread))
    return match * (spread + epsilon(spread)).rsqrt()


def _hisses(level: Tensor, agreement: Tensor, sounds: Tensor, bins: int) -> Tensor:
    """Unrelated to the others and steady, while they show that there is something to hear."""
    usual = mean_where(level, sounds).where(sounds.any(-1, keepdim=True), -math.inf)
    unrelated = sounds & (agreement < DROPOUTS.unrelated)
    is_idle = usual < usual.amax(1, keepdim=True) + math.log(DROPOUTS.idle)
    suspect = unrelated | sounds & is_idle

    # The logarithm of a Gaussian bin's power has a mean absolute difference of log 4.
    swing = (level - delayed(level, OVERLAP)).abs().clamp_max(1) * (bins**0.5 / math.log(4))
    swing = swing * (sounds & delayed(sounds, OVERLAP))
    pairs = suspect & delayed(suspect, OVERLAP)
    is_steady = mean_where(swing, pairs) < DROPOUTS.steady
    # Row c holds every channel's swing over the frames in which c is suspect.
    swings = pairs.to(swing.dtype) @ swing.mT / pairs.sum(-1, keepdim=True).clamp_min(1)
    is_outdone = swings.amax(-1, keepdim=True) > DROPOUTS.lively
    is_vouched = unrelated & (agreement > DROPOUTS.related).any(1, keepdim=True)
    return suspect & is_steady & (is_outdone | is_vouched) & pairs.any(-1, keepdim=True)


def _dips(level: Tensor, working: Tensor) -> Tensor:
    """Falls in level that the other channels do not share, in a channel that usually follows them.

    A knock on another channel makes no dip, since the level must also fall below its own past.
    """
    count, dip = working.sum(1, keepdim=True), math.log(DROPOUTS.dip)
    others = ((level * working).sum(1, keepdim=True) - level) / (count - 1).clamp_min(1)
    compared = working & (count == count.amax(-1, keepdim=True)) & (count > 1)
    offset = level - others - mean_where(level - others, compared)
    follows = mean_where(offset.abs().clamp_max(1), compared) < -dip / 4
    return compared & follows & (offset < dip) & (level < delayed(level, OVERLAP) + dip / 2)

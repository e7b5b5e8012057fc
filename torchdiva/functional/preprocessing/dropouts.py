"""Finding the frames in which a channel has dropped out, is stuck, or only hisses.

A few dozen low bins tell, since there the microphones of an array hear much the same. Series are
(batch, channel, frame), and levels are natural logarithms of power.
"""

import math

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import epsilon
from torchdiva.functional.common.frames import around, delayed, mean_where

# With fewer bins a frame says too little, and only whole channels are judged.
BINS_FOR_A_FRAME = 32
PROBE_BINS = 64
# Far below the rounding error of single precision, so that only true silence comes near it.
FLOOR = 1e-21
# Windows overlap by three quarters, so frames that are this far apart share no sample.
APART = 4
# A channel is silent 60 dB below the loudest, and may be idle 20 dB below it.
SILENT, IDLE = math.log(1e-6), math.log(1e-2)
# A fall of 6 dB, of one channel alone and for a moment, is a gap shorter than a window.
DIP = math.log(0.25)
# Agreement is summed over so many frames to either side.
NEARBY = 4
# In standard deviations of what chance gives: below the first a channel is unrelated to the others,
# and above the second it vouches that the array hears something.
UNRELATED, RELATED = 2.5, 6.0
# In units of the swing in level that chance gives: hiss stays below the first.
STEADY, LIVELY = 1.6, 2.0


def can_judge_frames(x: Tensor) -> bool:
    return x.shape[2] >= BINS_FOR_A_FRAME


def probe(x: Tensor) -> Tensor:
    """Bins of the lowest third of the range, closer together at its foot, and clear of DC."""
    bins = x.shape[2]
    if not can_judge_frames(x):
        return torch.arange(bins, device=x.device)
    first, count = max(bins // 100, 3), min(PROBE_BINS, bins // 2)
    steps = torch.arange(count, device=x.device)
    spare = max(bins // 3 - first - count, 0)
    return first + steps + spare * steps.square() // count**2


def find(level: Tensor, match: Tensor, spread: Tensor, bins: int) -> Tensor:
    """The faulty frames, from `phase_agreement` on so many bins. No single one sways the level."""
    sounds = level > math.log(2 * FLOOR)
    hisses = _hisses(level, _agreement(match, spread), sounds, bins)
    loudest = level.masked_fill(hisses, math.log(FLOOR)).amax(1, keepdim=True)
    silent = sounds.any(1, keepdim=True) & ~hisses & (~sounds | (level < loudest + SILENT))
    gaps = silent | _dips(level, sounds & ~hisses & ~silent)
    # The frames that overlap a fault are damaged too, and hiss is noticed late.
    return around(gaps, APART - 1).any(-1) | around(hisses, NEARBY + 1).any(-1)


def _agreement(match: Tensor, spread: Tensor) -> Tensor:
    """How far each channel's phases advance as the others' do, in standard deviations of chance.

    That holds for any source, wherever it is, and whatever the channels' gains and delays.
    """
    match, spread = (around(x, NEARBY + APART // 2)[..., APART:].sum(-1) for x in (match, spread))
    return match * (spread + epsilon(spread)).rsqrt()


def _hisses(level: Tensor, agreement: Tensor, sounds: Tensor, bins: int) -> Tensor:
    """Unrelated to the others and steady, while they show that there is something to hear."""
    usual = mean_where(level, sounds).where(sounds.any(-1, keepdim=True), -math.inf)
    unrelated = sounds & (agreement < UNRELATED)
    suspect = unrelated | sounds & (usual < usual.amax(1, keepdim=True) + IDLE)

    # The logarithm of a Gaussian bin's power has a mean absolute difference of log 4.
    swing = (level - delayed(level, APART)).abs().clamp_max(1) * (bins**0.5 / math.log(4))
    swing = swing * (sounds & delayed(sounds, APART))
    pairs = suspect & delayed(suspect, APART)
    is_steady = mean_where(swing, pairs) < STEADY
    # Row c holds every channel's swing over the frames in which c is suspect.
    swings = pairs.to(swing.dtype) @ swing.mT / pairs.sum(-1, keepdim=True).clamp_min(1)
    is_outdone = swings.amax(-1, keepdim=True) > LIVELY
    is_vouched = unrelated & (agreement > RELATED).any(1, keepdim=True)
    return suspect & is_steady & (is_outdone | is_vouched) & pairs.any(-1, keepdim=True)


def _dips(level: Tensor, working: Tensor) -> Tensor:
    """Falls in level that the other channels do not share, in a channel that usually follows them.

    A knock on another channel makes no dip, since the level must also fall below its own past.
    """
    count = working.sum(1, keepdim=True)
    others = ((level * working).sum(1, keepdim=True) - level) / (count - 1).clamp_min(1)
    compared = working & (count == count.amax(-1, keepdim=True)) & (count > 1)
    offset = level - others - mean_where(level - others, compared)
    follows = mean_where(offset.abs().clamp_max(1), compared) < -DIP / 4
    return compared & follows & (offset < DIP) & (level < delayed(level, APART) + DIP / 2)

"""A recording that has been examined and repaired, as all later stages take it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva._utils import modes
from torchdiva.functional.common.settings import Tuning
from torchdiva.functional.preprocessing import channels, dropouts, hum
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.repair import Repair, fit_filling
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks


@dataclass(frozen=True)
class Observation:
    """The signals x, with what is known of them.

    Attributes:
        peak: The scale of each item, (batch,), which is safe to divide by.
        repair: The linear map that made x of the input, unless that is x itself.
    """

    x: Tensor
    blocks: Blocks
    peak: Tensor
    health: Health
    repair: Repair | None


def examine_and_repair(
    x: Tensor,
    blocks: Blocks,
    tuning: Tuning,
    ref_channel: int | None = 0,
    earlier: Health | None = None,
) -> Observation:
    """The arguments are those of `channels.examine`."""
    if modes.is_transforming():  # Unlike the operators' derivatives, torch's own read the padding.
        x = torch.where(blocks.valid, x, 0)
    peak = ops.peak(x, blocks)
    health = channels.examine(x, blocks, peak, tuning, ref_channel, earlier)
    if not tuning.is_robust:
        return Observation(x, blocks, peak, health, None)

    filling = fit_filling(x, blocks, peak, health)
    filled, tones = filling.apply(x), None
    if dropouts.can_judge_frames(x):
        tones = hum.find(filled, blocks, peak, health, tuning)
    if tones is not None:
        health = hum.without_end_frames(health, tones, blocks)
        filled = tones.remove_from(filled, in_place=filled is not x)
    return Observation(filled, blocks, peak, health, filling.with_hum(tones))

"""WPE for a stream: the statistics of `wpe`, kept up as frames arrive and slowly forgotten.

New frames go through filters from before they came, which therefore cannot have fitted the speech.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.functional.common.frames import mean_where
from torchdiva.functional.common.layout import one_block
from torchdiva.functional.common.settings import DRY_SPEECH
from torchdiva.functional.dereverberation import linear_prediction, wpe
from torchdiva.functional.dereverberation.parameters import ONLINE, REGULARIZATION, TAPS
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.observation import examine_and_repair
from torchdiva.kernels import ops


@dataclass(frozen=True)
class Memory:
    """What a stream has shown so far.

    Attributes:
        recent: The latest input.
        statistics: Those of `linear_prediction.measure`.
        filters: G, once it has been fitted.
        fitted: The frames that are in the statistics.
        waiting: Those that came since.
    """

    recent: Tensor
    statistics: Tensor | float = 0.0
    filters: Tensor | None = None
    fitted: int = 0
    waiting: int = 0


def advance(new: Tensor, memory: Memory | None) -> tuple[Tensor, Memory]:
    """The new frames without their late reverberation, and the memory to go on with."""
    memory, count = memory or Memory(new[..., :0]), new.shape[-1]
    settings = wpe.Prediction()
    x, waiting = torch.cat([memory.recent, new], -1), memory.waiting + count
    kept = DRY_SPEECH.frames(ONLINE.recent_seconds)
    memory = replace(memory, recent=x[..., -kept:], waiting=waiting)
    observation = examine_and_repair(x, one_block(x, None), DRY_SPEECH)
    recent, health = wpe.scaled(observation.x, wpe.fitting_gains(observation)), observation.health

    taps = all_taps(health)
    clean = recent[..., -(waiting + settings.delay + 2 * TAPS.max_each) :].contiguous()
    blocks, late = one_block(clean, None), torch.zeros_like(clean)
    if memory.filters is not None:
        late = ops.delayed_project(memory.filters, clean, taps, blocks)
    latest = replace(health, faulty=health.faulty[..., -count:])
    gains = observation.peak[:, None, None] * wpe.is_sound(latest)
    y = wpe.subtract(new, late[..., -count:], gains)
    if waiting < DRY_SPEECH.frames(ONLINE.refit_seconds):
        return y, memory

    mean = mean_where(wpe.total_power(recent), health.counted[:, None, None])
    weights = wpe.weigh(wpe.total_power(clean - late), mean, REGULARIZATION.floor)
    weights[..., :-waiting] = 0
    statistics = linear_prediction.measure(clean, weights, taps, blocks).nan_to_num(0, 0, 0)
    forgetting = 1 - 1 / DRY_SPEECH.frames(ONLINE.memory_seconds)
    statistics = statistics + memory.statistics * forgetting**waiting
    fitted = memory.fitted + waiting
    usable = with_rows(statistics, taps, health.live, fitted // ONLINE.frames_per_unknown)
    filters = linear_prediction.Fit.of(usable, taps.shape[1], REGULARIZATION.loading).filters
    return y, Memory(memory.recent, statistics, filters, fitted)


def all_taps(health: Health) -> Tensor:
    """Every channel keeps its rows, so that the statistics keep their meaning when one fails."""
    plenty = torch.full_like(health.reference, TAPS.frames_per_unknown * TAPS.budget)
    return wpe.choose_taps(torch.ones_like(health.live), plenty, wpe.Prediction())


def with_rows(statistics: Tensor, taps: Tensor, live: Tensor, count: int) -> Tensor:
    """With only the first so many rows of z that belong to live channels."""
    rows = pad(live, (0, 1)).gather(1, taps[..., 0])
    rows = torch.cat([rows & (rows.cumsum(1) <= count), live], 1)
    return statistics * (rows[:, :, None] & rows[:, None])[:, None, None, None]

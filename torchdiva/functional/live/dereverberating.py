"""WPE for a trained stream, by recursive least squares over a few frames at a time.

Unlike `online_wpe`, it fits the filters to the new frames before it applies them. That keeps up
with a talker who walks, and a prior keeps so young a fit from taking the speech itself.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from torchdiva.functional.common.frames import OVERLAP, mean_where
from torchdiva.functional.common.layout import one_block
from torchdiva.functional.common.settings import DRY_SPEECH
from torchdiva.functional.dereverberation import linear_prediction, online_wpe, wpe
from torchdiva.functional.dereverberation.parameters import REGULARIZATION, TAPS
from torchdiva.functional.live.parameters import PREDICTION
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.kernels import ops


@dataclass(frozen=True)
class Running:
    """What a stream has shown so far.

    Attributes:
        statistics: Those of `linear_prediction.measure`, which fade.
        frames: Those that are in them, which fade too.
        filters: G.
        waiting: The frames that came since.
    """

    statistics: Tensor
    frames: float
    filters: Tensor
    waiting: int = 0


def advance(recent: Observation, count: int, running: Running | None) -> tuple[Tensor, Running]:
    """The last so many of the recent frames, without their late reverberation."""
    health, taps = recent.health, _taps(recent.health)
    waiting = count + (running.waiting if running else 0)
    reach, gains = waiting + int(taps[..., 1].max()), wpe.fitting_gains(recent)
    x = wpe.scaled(recent.x[..., -reach:], gains[:, -reach:]).contiguous()
    blocks = one_block(x, None)

    late = None if running is None else ops.delayed_project(running.filters, x, taps, blocks)
    if running is None or _is_due(waiting, running.frames):
        mean = _mean_power(recent, gains)
        weights = wpe.weigh(wpe.residual_power(x, late), mean, REGULARIZATION.floor)
        weights[..., :-waiting] = 0
        statistics = linear_prediction.measure(x, weights, taps, blocks)
        running = _refit(
            statistics, float(health.counted[:, -waiting:].sum()), running, taps, health
        )
        late = ops.delayed_project(running.filters, x, taps, blocks)
    else:
        running = replace(running, waiting=waiting)
    assert late is not None
    scales = recent.peak[:, None, None] * health.live[..., None]
    return wpe.subtract(recent.x[..., -count:], late[..., -count:], scales), running


def _is_due(waiting: int, fitted: float) -> bool:
    most = DRY_SPEECH.frames(PREDICTION.refit_seconds)
    return waiting >= min(most, PREDICTION.refit_share * fitted)


def _taps(health: Health) -> Tensor:
    """The shortest delays that fit the budget, equally many for each predicting channel."""
    predictors = min(health.live.shape[1], TAPS.max_predictors)
    return online_wpe.all_taps(health)[
        :, : PREDICTION.budget // predictors * predictors
    ].contiguous()


def _mean_power(recent: Observation, gains: Tensor) -> Tensor:
    """In each bin, over the frames that count. Every fourth will do, since they overlap."""
    every = slice((gains.shape[-1] - 1) % OVERLAP, None, OVERLAP)
    power = wpe.total_power(wpe.scaled(recent.x[..., every], gains[:, every]))
    return mean_where(power, recent.health.counted[:, None, None, every])


def _refit(
    statistics: Tensor, frames: float, before: Running | None, taps: Tensor, health: Health
) -> Running:
    """With the statistics of so many new frames."""
    if before is not None:  # Time stands still in digital silence, so that nothing fades to zero.
        kept = (1 - 1 / DRY_SPEECH.frames(PREDICTION.memory_seconds)) ** frames
        statistics.add_(before.statistics, alpha=kept)
        frames += kept * before.frames
    rows, live = taps.shape[1], health.live
    usable = (
        statistics.clone() if live.all() else online_wpe.with_rows(statistics, taps, live, rows)
    )
    prior = PREDICTION.prior_frames * taps[0, :, 1] / max(frames, 1)
    usable.diagonal(dim1=-2, dim2=-1)[..., :rows] *= 1 + prior
    fit = linear_prediction.Fit.of(usable, rows, REGULARIZATION.loading)
    return Running(statistics, frames, fit.filters)

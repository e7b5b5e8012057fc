"""WPE for a trained stream, by recursive least squares over a few frames at a time.

Unlike `online_wpe`, it fits the filters to the new frames before it applies them. That keeps up
with a talker who walks, and a prior keeps so young a fit from taking the speech itself.
"""

from dataclasses import dataclass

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
    """The faded statistics of `linear_prediction.measure`, the `frames` in them, and their G."""

    statistics: Tensor
    frames: float
    filters: Tensor


def advance(recent: Observation, count: int, before: Running | None) -> tuple[Tensor, Running]:
    """The last so many of the recent frames, without their late reverberation."""
    health, taps = recent.health, _taps(recent.health)
    reach, gains = count + int(taps[..., 1].max()), wpe.fitting_gains(recent)
    x = wpe.scaled(recent.x[..., -reach:], gains[:, -reach:]).contiguous()
    blocks = one_block(x, None)

    y = x if before is None else x - ops.delayed_project(before.filters, x, taps, blocks)
    weights = wpe.weigh(wpe.total_power(y), _mean_power(recent, gains), REGULARIZATION.floor)
    weights[..., :-count] = 0
    statistics = linear_prediction.measure(x, weights, taps, blocks)
    frames = float(health.counted[:, -count:].sum())
    if before is not None:  # Time stands still in digital silence, so that nothing fades to zero.
        kept = (1 - 1 / DRY_SPEECH.frames(PREDICTION.memory_seconds)) ** frames
        statistics, frames = (
            statistics.add_(before.statistics, alpha=kept),
            frames + kept * before.frames,
        )

    filters = _fit(statistics, frames, taps, health.live)
    late = ops.delayed_project(filters, x, taps, blocks)[..., -count:]
    scales = recent.peak[:, None, None] * wpe.is_sound(health)[..., -count:]
    return wpe.subtract(recent.x[..., -count:], late, scales), Running(statistics, frames, filters)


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


def _fit(statistics: Tensor, frames: float, taps: Tensor, live: Tensor) -> Tensor:
    rows = taps.shape[1]
    usable = (
        statistics.clone() if live.all() else online_wpe.with_rows(statistics, taps, live, rows)
    )
    prior = PREDICTION.prior_frames * taps[0, :, 1] / max(frames, 1)
    usable.diagonal(dim1=-2, dim2=-1)[..., :rows] *= 1 + prior
    return linear_prediction.Fit.of(usable, rows, REGULARIZATION.loading).filters

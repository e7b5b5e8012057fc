"""Echo cancellation for a whole recording: one fit for all of it, and then one for each stretch.

The second fit follows a path that has changed, and counts only where it explains much.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.functional.common.algebra import divide, ramp
from torchdiva.functional.common.frames import mean_where
from torchdiva.functional.dereverberation.linear_prediction import predict
from torchdiva.functional.dereverberation.wpe import total_power
from torchdiva.functional.echo import prediction
from torchdiva.functional.echo.parameters import OFFLINE, PREDICTION
from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.numerics import safe_to_divide_by


class _Fitted(NamedTuple):
    """Gᴴz, and the power that it explains for each unknown, under the first and the last weights.

    By chance alone that is about one under the first, which cannot yet favour what was fitted.
    """

    echo: Tensor
    first: Tensor
    last: Tensor


def predict_echo(microphones: Tensor, played: Tensor, frames: Tensor, hop_seconds: float) -> Tensor:
    """The echo in each microphone, for items of so many valid frames."""
    valid = Blocks.by_count(frames, microphones, 1).valid
    x, z = (prediction.finite(signal) * valid for signal in (microphones, played))
    scale = safe_to_divide_by(prediction.peak(x))
    x, z = divide(x, scale), divide(z, safe_to_divide_by(prediction.peak(z)))
    # Frames of silence come first, so that the loopback can lead by as many.
    lead = _lead(hop_seconds)
    x, z, frames = pad(x, (lead, 0)), pad(z, (0, lead)), frames + lead
    is_heard = x != 0
    whole = _fit(x, z, is_heard, frames, hop_seconds, OFFLINE.iterations, OFFLINE.first_floor)
    echo = whole.echo * ramp(whole.last, OFFLINE.trust)
    echo = echo + _changes(x - echo, z, is_heard, frames, hop_seconds)
    return prediction.unless_harmful(echo, x)[..., lead:] * scale


def _lead(hop_seconds: float) -> int:
    return round(OFFLINE.lead_seconds / hop_seconds)


def _changes(y: Tensor, z: Tensor, is_heard: Tensor, frames: Tensor, hop_seconds: float) -> Tensor:
    """The echo that is left in y, where the stretches are items of their own."""
    size = round(OFFLINE.stretch_seconds / hop_seconds) * z.shape[1]
    past, length = prediction.reach(hop_seconds) + _lead(hop_seconds), y.shape[-1]
    count = -(-length // size)

    def cut(signal: Tensor, overlap: int) -> Tensor:
        stretches = pad(signal, (overlap, count * size - length)).unfold(-1, overlap + size, size)
        return pad(stretches.movedim(3, 1).flatten(0, 1), (past - overlap, 0))

    starts = size * torch.arange(count, device=y.device)
    ends = past + (frames[:, None] - starts).clamp(0, size).flatten()
    fitted = _fit(cut(y, 0), cut(z, past), cut(is_heard, 0), ends, hop_seconds, OFFLINE.refits)
    echo = (fitted.echo * ramp(fitted.first, OFFLINE.change))[..., past:]
    return echo.unflatten(0, (len(y), count)).movedim(1, 3).flatten(3).narrow(3, 0, length)


def _fit(
    x: Tensor,
    z: Tensor,
    is_heard: Tensor,
    frames: Tensor,
    hop_seconds: float,
    iterations: int,
    first_floor: float = 0.0,
) -> _Fitted:
    both, blocks = torch.cat([z, x], 1), Blocks.by_count(frames, x, 1)
    taps = prediction.choose_taps(z, hop_seconds, _lead(hop_seconds))
    # A short item uses fewer rows. One that names no channel is unused.
    rows = (frames // OFFLINE.frames_per_unknown).clamp(1, taps.shape[1])
    is_used = torch.arange(taps.shape[1], device=x.device) < rows[:, None]
    taps = torch.stack([taps[..., 0].where(is_used, both.shape[1]), taps[..., 1]], -1)

    heard = total_power(x)
    predicted, weights = torch.zeros_like(heard), []
    residual = heard + first_floor * mean_where(heard, heard > 0)
    for _ in range(iterations):
        usual = mean_where(torch.minimum(heard, predicted), blocks.valid)
        weights.append(prediction.weigh(heard, predicted, residual, usual, hop_seconds))
        echo = predict(both, weights[-1], taps, blocks, PREDICTION.loading)
        echo = echo[:, z.shape[1] :] * is_heard
        predicted, residual = total_power(echo), total_power(x - echo)

    def explained(r: Tensor) -> Tensor:
        sums = (r * (heard - residual)).sum(-1, keepdim=True)
        unknowns = rows[:, None, None, None] * prediction.in_bands(
            torch.ones_like(sums), hop_seconds
        )
        return prediction.in_bands(sums, hop_seconds) / unknowns

    return _Fitted(echo, explained(weights[0]), explained(weights[-1]))

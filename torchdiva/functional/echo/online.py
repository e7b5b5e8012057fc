"""Echo cancellation for a stream, by recursive least squares over a few frames at a time.

New frames first meet the filters from before they came. That shows whether there is an echo at all,
and whether its path has changed. Then the filters are fitted to them too, and applied.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.functional.common.algebra import divide, epsilon, ramp, trace
from torchdiva.functional.common.frames import OVERLAP
from torchdiva.functional.common.layout import one_block
from torchdiva.functional.common.settings import DRY_HOP_SECONDS
from torchdiva.functional.dereverberation.wpe import total_power
from torchdiva.functional.echo import prediction
from torchdiva.functional.echo.consistency import nearest_consistent
from torchdiva.functional.echo.parameters import ONLINE, PREDICTION
from torchdiva.kernels import numerics, ops


@dataclass(frozen=True)
class Memory:
    """What a stream has shown so far.

    Attributes:
        waiting: The microphones' frames since the last fit.
        played: The loopback's, after those that the prediction reaches back to.
        echo: What was predicted for the frames that the next ones overlap.
        filters: G.
        step: What the last fit added to it.
        covariance: Σ r z zᴴ, with a loaded diagonal.
        evidence: The two sums of `_evidence`.
        spectrum: The echo's recent amplitude in each bin.
        level: The peak of the playback whose echo was last heard.
    """

    waiting: Tensor
    played: Tensor
    echo: Tensor
    filters: Tensor
    step: Tensor
    covariance: Tensor
    evidence: Tensor
    spectrum: Tensor
    level: Tensor

    @staticmethod
    def blank(microphones: Tensor, played: Tensor, hop_seconds: float) -> "Memory":
        batch, channels, bins, _ = microphones.shape
        rows = prediction.choose_taps(played, hop_seconds).shape[1]
        filters = played.new_zeros(batch, channels, bins, 1, rows)
        return Memory(
            waiting=microphones[..., :0],
            played=played.new_zeros(*played.shape[:-1], prediction.reach(hop_seconds)),
            echo=played.new_zeros(batch, channels, bins, OVERLAP - 1),
            filters=filters,
            step=filters,
            covariance=played.new_zeros(batch, 1, bins, 1, rows, rows),
            evidence=played.real.new_zeros(2, batch, 1, bins, 1),
            spectrum=played.real.new_zeros(batch, 1, bins, 1),
            level=played.real.new_zeros(batch, 1, 1, 1),
        )


class _Frames(NamedTuple):
    """The waiting frames under the filters so far, over a `scale` that keeps squares in range.

    Attributes:
        is_heard: False where a microphone gave zero or no number. Such a fault is left as it is.
        powers: Those of x, Gᴴz and y.
    """

    heard: Tensor
    played: Tensor
    echo: Tensor
    residual: Tensor
    powers: Tensor
    is_heard: Tensor
    scale: Tensor


def advance(
    microphones: Tensor, played: Tensor, memory: Memory | None, hop_seconds: float = DRY_HOP_SECONDS
) -> tuple[Tensor, Memory]:
    """The new frames without the echo of those played, and the memory to go on with."""
    memory, count = memory or Memory.blank(microphones, played, hop_seconds), microphones.shape[-1]
    if not microphones.numel():
        return microphones, memory
    memory = replace(
        memory,
        waiting=torch.cat([memory.waiting, prediction.finite(microphones)], -1),
        played=torch.cat([memory.played, prediction.finite(played)], -1),
        evidence=memory.evidence * math.exp(-count * hop_seconds / ONLINE.trust_seconds),
    )
    is_due = memory.waiting.shape[-1] * hop_seconds >= ONLINE.refit_seconds
    loudest = prediction.peak(memory.played)
    if not ops.is_surely_none(loudest > 0):
        frames = _try_filters(memory, loudest, hop_seconds)
        memory = replace(memory, evidence=memory.evidence + _evidence(frames.powers[..., -count:]))
        found, predicted = prediction.in_bands(memory.evidence, hop_seconds)
        trust = ramp(found / (predicted + epsilon(predicted)), ONLINE.trust)
        echo, is_playing = frames.echo, loudest > ONLINE.pause * memory.level
        if is_due and not ops.is_surely_none(is_playing):
            memory = _refit(memory, frames, is_playing, hop_seconds)
            step = _project(memory.step, frames.played, hop_seconds)
            echo = echo + step * (frames.is_heard & is_playing)
        echo = prediction.unless_harmful(echo * trust, frames.heard)
        echo = torch.cat([memory.echo, prediction.finite(echo[..., -count:] * frames.scale)], -1)
        memory = replace(memory, echo=echo[..., count:])
        echo = prediction.finite(nearest_consistent(echo)[..., -count:].contiguous())
        microphones = microphones - echo * frames.is_heard[..., -count:]
    else:
        memory = replace(memory, echo=torch.zeros_like(memory.echo))
    if is_due:
        recent = memory.played[..., -prediction.reach(hop_seconds) :]
        memory = replace(memory, waiting=memory.waiting[..., :0], played=recent)
    return microphones, memory


def _project(filters: Tensor, played: Tensor, hop_seconds: float) -> Tensor:
    """Gᴴz for the waiting frames."""
    taps, blocks = prediction.choose_taps(played, hop_seconds), one_block(played, None)
    return ops.delayed_project(filters, played, taps, blocks)[..., prediction.reach(hop_seconds) :]


def _try_filters(memory: Memory, loudest: Tensor, hop_seconds: float) -> _Frames:
    is_heard = memory.waiting != 0
    echo = prediction.finite(_project(memory.filters, memory.played, hop_seconds)) * is_heard
    peaks = prediction.peak(memory.waiting) + prediction.peak(echo) + epsilon(loudest) * loudest
    scale = peaks.clamp_min(torch.finfo(peaks.dtype).tiny)
    x, echo, played = (divide(signal, scale) for signal in (memory.waiting, echo, memory.played))
    residual = x - echo
    powers = torch.stack([total_power(signal) for signal in (x, echo, residual)])
    return _Frames(x, played, echo, residual, powers, is_heard, scale)


def _evidence(powers: Tensor) -> Tensor:
    """Two sums whose ratio is the share of the prediction that is really in the microphones.

    A loopback that holds only its own noise would otherwise be fitted to the talker. Each frame
    counts against its own power, and a prediction as no louder than that.
    """
    heard, echo, residual = powers
    least = epsilon(powers) ** 2
    share, found = echo / (heard + least), (heard + echo - residual) / 2 / (heard + least)
    sums = torch.stack([found * share.clamp_min(1).rsqrt(), share.clamp_max(1)])
    return sums.sum(-1, keepdim=True)


def _refit(memory: Memory, frames: _Frames, is_playing: Tensor, hop_seconds: float) -> Memory:
    z, (heard, echo, residual) = frames.played, frames.powers
    taps, blocks = prediction.choose_taps(z, hop_seconds), one_block(z, None)
    earlier, seconds = (prediction.reach(hop_seconds), 0), heard.shape[-1] * hop_seconds
    spectrum = torch.minimum(heard, echo).mean(-1, keepdim=True).sqrt() * frames.scale
    spectrum = spectrum.maximum(memory.spectrum * math.exp(-seconds / ONLINE.spectrum_seconds))
    usual = (spectrum / frames.scale).square()
    # No residual need be louder than the microphones, whatever the first filters make of it.
    least = torch.minimum(heard, residual)
    weights = prediction.weigh(heard, echo, least, usual, hop_seconds) * is_playing

    covariance = ops.delayed_covariance(z, pad(weights, earlier), taps, blocks)
    news = trace(covariance) / trace(memory.covariance).clamp_min(numerics.least_scale(heard.dtype))
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).real
    load = PREDICTION.loading * (diagonal + diagonal.mean(-1, keepdim=True))
    diagonal += load
    change = _change(memory.step, frames, hop_seconds) * is_playing
    kept = _retention(news, change[..., None], seconds)[..., None, None]
    torch.view_as_real(covariance).addcmul_(torch.view_as_real(memory.covariance), kept)

    gradient = ops.delayed_correlate(z, pad(weights * frames.residual, earlier), taps, blocks)
    gradient = (gradient - load * memory.filters).movedim(1, -1)[:, None]
    step = prediction.finite(ops.solve(covariance, gradient)[:, 0].movedim(-1, 1).contiguous())

    is_echo = 2 * residual.sum((2, 3), keepdim=True) < heard.sum((2, 3), keepdim=True)
    level = memory.level * math.exp(-seconds / ONLINE.memory_seconds)
    level = torch.maximum(level, prediction.peak(memory.played))
    return replace(
        memory,
        filters=memory.filters + step,
        step=step.where(is_playing[..., None], memory.step),
        covariance=covariance,
        spectrum=spectrum.where(is_playing, memory.spectrum),
        level=level.where(is_echo & is_playing, memory.level),
    )


def _change(step: Tensor, frames: _Frames, hop_seconds: float) -> Tensor:
    """From 0 to 1 for each item: whether the new frames ask for the same step as the last ones.

    A changed path and a talker both raise the residual, but a talker pulls the filters at random.
    """
    moved = _project(step, frames.played, hop_seconds)
    moved = divide(moved, numerics.safe_to_divide_by(prediction.peak(moved)))
    shared = (frames.residual * moved.conj()).real.sum((1, 3), keepdim=True)
    sizes = frames.powers[2].sum(3, keepdim=True) * total_power(moved).sum(3, keepdim=True)
    correlation = shared / numerics.safe_to_divide_by(sizes.sqrt())
    return ramp(correlation.mean(2, keepdim=True), ONLINE.change)


def _retention(news: Tensor, change: Tensor, seconds: float) -> Tensor:
    """The share of a bin's statistics that stays, if the new ones are `news` times as large."""
    usual = torch.exp(-(ONLINE.turnover * news).clamp_max(seconds / ONLINE.memory_seconds))
    hurried = usual * torch.exp(-change * seconds / ONLINE.change_seconds)
    # The new frames alone are too few to determine the filters.
    return torch.maximum(hurried, torch.minimum(news, usual))

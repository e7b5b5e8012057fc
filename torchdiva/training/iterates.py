"""What a source model is shown in each iteration, and what it should have answered."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchdiva.front_end import FrontEnd
from torchdiva.source_models import Context
from torchdiva.training.rooms import RATE

# Pauses count as no deeper than this share of the talker's mean power, plus this of the rest's.
# Lower floors spend the network on depths that no filter can reach.
_TALKER_FLOOR, _REST_FLOOR = 1e-2, 1e-4
# Bins count evenly on a mel scale, whose knee is at so many hertz.
_KNEE = 700
# The share of scenes that start at all but the talker, as a user's `init` or a wrong choice would.
_STARTS_ELSEWHERE = 0.2
# The rival is the one to keep once the output has so many times more of them than of the talker.
_RIVAL_LEAD = 2.0
_TINY = 1e-20


@dataclass(frozen=True)
class Iterate:
    """The signals are (1, 1, freq, frame), in half precision to save memory.

    Attributes:
        power: The source model's input, as are `source` and `rest`, which `context.split` gave.
        wanted: The inverse of the weights that it should give.
        is_correction: Whether that is the talker's true power, or comes from the teacher.
    """

    power: Tensor
    source: Tensor
    rest: Tensor
    context: Context
    wanted: Tensor
    is_correction: bool

    def loss(self, model: nn.Module) -> Tensor:
        context = replace(self.context, split=lambda: (self.source.float(), self.rest.float()))
        return itakura_saito(model(self.power.float(), context), self.wanted.float())


def itakura_saito(weights: Tensor, power: Tensor) -> Tensor:
    """The divergence of 1 / weights from the power, at the best scale for each bin.

    The solver ignores that scale too. Both are (..., freq, frame).
    """
    ratio = weights * power
    return _mean_over_bins(ratio.mean(-1).log() - ratio.log().mean(-1))


def contrast(weights: Tensor, talker: Tensor, rest: Tensor) -> Tensor:
    """The logarithm of how much more of the rest's power the weights pass than of the talker's.

    An iteration removes what they pass, so above zero it moves towards the talker.
    """
    of_rest, of_talker = ((weights * one).mean(-1) / one.mean(-1) for one in (rest, talker))
    return _mean_over_bins((of_rest / of_talker).log())


@torch.no_grad()
def iterates_of(
    front_end: FrontEnd, teacher: nn.Module, least_contrast: float, mixture: Tensor, targets: Tensor
) -> list[Iterate]:
    """From one (channel, time) scene, whose targets are the talker and perhaps a rival."""
    talkers = front_end.stft(targets[:2])
    heard, shown = _watch(front_end, mixture, talkers[0])
    powers, rests = (one.abs().square() + _TINY for one in (talkers, heard - talkers))
    floored = powers + _TALKER_FLOOR * powers.mean(-1, True) + _REST_FLOOR * rests.mean(-1, True)

    iterates = []
    for power, context in shown:
        source, rest = context.split()
        in_output = (powers / (powers + rests) * source[0] * context.spectrum[0]).sum((1, 2))
        whom = int(bool(targets[1:2].any()) and in_output[1] > _RIVAL_LEAD * in_output[0])
        weights = teacher(power, replace(context, split=_giving(source, rest)))
        is_wrong = bool(contrast(weights, floored[whom], rests[whom]) < least_contrast)
        wanted = floored[whom][None, None] if is_wrong else weights.reciprocal()
        power, source, rest, wanted = (one.bfloat16() for one in (power, source, rest, wanted))
        # The context's own `split` would keep the whole scene in memory.
        context = replace(context, split=_giving(source, rest))
        iterates.append(Iterate(power, source, rest, context, wanted, is_wrong))
    return iterates


def _watch(
    front_end: FrontEnd, mixture: Tensor, talker: Tensor
) -> tuple[Tensor, list[tuple[Tensor, Context]]]:
    """Run the front end. Returns the layer's first channel, and the source model's arguments."""
    starts_elsewhere, shown = torch.rand(()) < _STARTS_ELSEWHERE, []

    def aim(spec: Tensor, _: Tensor | None) -> tuple[None, Tensor | None]:
        return None, _wiener_filter(spec, spec[0] - talker)[None] if starts_elsewhere else None

    with front_end.layer.source_model.register_forward_pre_hook(lambda _, x: shown.append(x)):
        return front_end.extract(mixture, aim=aim).spec[0], shown


def _wiener_filter(spec: Tensor, goal: Tensor) -> Tensor:
    """(freq, channel), loaded so much that it is no better than a user's rough aim."""
    x = spec.transpose(0, 1)
    covariance = x @ x.mH
    loading = 0.1 * covariance[:, :1, :1].real + _TINY
    loaded = covariance + loading * torch.eye(len(spec), device=spec.device)
    return torch.linalg.solve(loaded, x @ goal.conj()[..., None])[..., 0]


def _giving(source: Tensor, rest: Tensor) -> Callable[[], tuple[Tensor, Tensor]]:
    return lambda: (source, rest)


def _mean_over_bins(values: Tensor) -> Tensor:
    importance = 1 / (_KNEE + torch.linspace(0, RATE / 2, values.shape[-1], device=values.device))
    return (values @ importance).mean() / importance.sum()

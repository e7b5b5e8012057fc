"""Following a talker through a stream, a few frames at a time.

It is the paper's semi-online method behind WPE. It splits the new frames into the talker and the
rest, and a postfilter then weighs the two.

Work is spent where there is news: an iteration, or a search for a louder talker, is due when enough
of the window's energy is new. That is often while someone begins to speak, and seldom in a pause.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiva.functional.common.layout import one_block
from torchdiva.functional.live import dereverberating
from torchdiva.functional.live.aiming import Aim, Effort, Steering, take_aim
from torchdiva.functional.live.parameters import NEWS
from torchdiva.functional.live.window import Window
from torchdiva.functional.pipeline import Pipeline
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.kernels import ops


class Split(NamedTuple):
    """Frames at the reference microphone, each (batch, freq, frame).

    Attributes:
        talker: The beamformer's output.
        rest: What that leaves of the dereverberated microphone.
        late: What dereverberation took away.
        level: The root of the dereverberated microphone's mean power over the window.
    """

    talker: Tensor
    rest: Tensor
    late: Tensor
    level: Tensor


@dataclass(frozen=True)
class Memory:
    """What one stream has shown so far.

    Attributes:
        heard: The input of the window's recent frames.
        health: What was found of that.
        unaimed, unsearched: The frames since the filter was aimed, and since the last search.
    """

    heard: Tensor
    window: Window
    prediction: dereverberating.Running | None = None
    health: Health | None = None
    aim: Aim | None = None
    unaimed: int = 0
    unsearched: int = 0


def advance(
    new: Tensor, memory: Memory | None, pipeline: Pipeline, steering: Steering | None
) -> tuple[Split, Memory]:
    """For the new frames of one stream, (1, channel, freq, frame), which must be finite."""
    memory, count = memory or Memory(new[..., :0], Window(new[..., :0])), new.shape[-1]
    left = memory.heard.shape[-1] - memory.window.recent
    heard = torch.cat([memory.heard[..., left:], new], -1)
    frames = torch.tensor(heard.shape[-1], device=new.device)
    recent = pipeline.examine(heard, frames, memory.health)
    dry, prediction = dereverberating.advance(recent, count, memory.prediction)
    window = memory.window.with_new(dry)
    observation = window.observed(recent)

    aim, unaimed, unsearched = memory.aim, memory.unaimed + count, memory.unsearched + count
    total, spoken = _energies(observation, aim)
    searches = _share(total, unsearched) > NEWS.search
    iterations = min(int(_share(total, unaimed) / NEWS.iteration), NEWS.max_iterations)
    if aim is None or searches or iterations or _has_changed(memory.health, recent.health):
        effort = Effort(max(iterations, 1), searches)
        aim, unaimed = take_aim(window, recent, aim, pipeline, steering, effort), 0
        unsearched = 0 if searches else unsearched

    talker, whole = ops.project(aim.filters, dry, one_block(dry, None)).unbind(1)
    late = (recent.x[..., -count:] - dry)[0, recent.health.reference] * recent.health.gain
    split = Split(talker, whole - talker, late, aim.level.expand_as(late))
    window = window.making_room(count, spoken, observation.health.counted[0])
    return split, Memory(heard, window, prediction, recent.health, aim, unaimed, unsearched)


def _energies(observation: Observation, aim: Aim | None) -> tuple[Tensor, Tensor]:
    """That of each frame that counts, at the microphones and behind the filter so far."""
    x, blocks, scale = observation.x, one_block(observation.x, None), observation.peak.reciprocal()
    total = ops.energy(x, scale, blocks).sum(1)
    spoken = total if aim is None else ops.power(aim.overall * scale, x, blocks).sum((1, 2))
    return (total * observation.health.counted)[0], (spoken * observation.health.counted)[0]


def _share(energy: Tensor, frames: int) -> float:
    """That of the last so many frames."""
    return float((energy[-frames:].sum() / energy.sum()).nan_to_num(0))


def _has_changed(before: Health | None, now: Health) -> bool:
    """A filter must not go on relying on a microphone that has failed."""
    return before is None or not (before.live.equal(now.live) and before.order.equal(now.order))

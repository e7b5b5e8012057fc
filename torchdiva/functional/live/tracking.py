"""Following a talker through a stream, a few frames at a time.

It is the paper's semi-online method behind WPE. It splits the new frames into the talker and the
rest, and a postfilter then weighs the two. Work is spent where there is news: the filter is aimed
again, and the talker chosen again, when the sound since the last time has a large enough share of
the window's energy. That is often while someone begins to speak, and seldom in a pause.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import divide, squared
from torchdiva.functional.common.frames import mean_where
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
    frames = memory.window.recent + count
    heard = torch.cat([memory.heard[..., memory.heard.shape[-1] + count - frames :], new], -1)
    recent = pipeline.examine(heard, torch.tensor(frames, device=new.device), memory.health)
    dry, prediction = dereverberating.advance(recent, count, memory.prediction)
    window = memory.window.with_new(dry)
    observation = window.observed(recent)

    aim, unaimed, unsearched = memory.aim, memory.unaimed + count, memory.unsearched + count
    effort = _effort(observation, unaimed, unsearched)
    if aim is None or effort.iterations or _has_changed(memory.health, recent.health):
        aim, unaimed = take_aim(window, recent, aim, pipeline, steering, effort), 0
        unsearched = 0 if effort.searches else unsearched

    talker, overall, whole = ops.project(aim.filters, window.x, one_block(window.x, None)).unbind(1)
    late = (recent.x[..., -count:] - dry)[0, recent.health.reference] * recent.health.gain
    talker, level = talker[..., -count:], _level(whole, observation).expand_as(late)
    split = Split(talker, whole[..., -count:] - talker, late, level)
    window = window.making_room(count, overall, observation)
    return split, Memory(heard, window, prediction, recent.health, aim, unaimed, unsearched)


def _effort(observation: Observation, unaimed: int, unsearched: int) -> Effort:
    energy = ops.energy(observation.x, observation.peak.reciprocal(), observation.blocks).sum(1)
    energy = energy * observation.health.counted
    parts = energy, energy[:, -unaimed:], energy[:, -unsearched:]
    total, since_aim, since_search = (float(part.sum()) for part in parts)
    if not total > 0:
        return Effort(0, searches=False)
    searches = since_search > NEWS.search * total
    iterations = min(int(since_aim / (NEWS.iteration * total)), NEWS.max_iterations)
    return Effort(max(iterations, searches), searches)


def _has_changed(before: Health | None, now: Health) -> bool:
    """A filter must not go on relying on a microphone that has failed."""
    return before is None or not (before.live.equal(now.live) and before.order.equal(now.order))


def _level(whole: Tensor, observation: Observation) -> Tensor:
    power = squared(divide(whole, observation.peak))
    return mean_where(power, observation.health.counted[:, None]).sqrt() * observation.peak

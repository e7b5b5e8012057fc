"""Aiming a stream's filter: at the loudest talker, at a pilot's, or at whoever speaks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import FAINT, inner
from torchdiva.functional.common.images import image_at, smoothed_image
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.live.parameters import ANYONE, HOLDING, NEWS
from torchdiva.functional.live.window import Window
from torchdiva.functional.pipeline import Pipeline
from torchdiva.functional.postprocessing.postfilter import restrained, trust_in_filters
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import Whitened, whiten
from torchdiva.functional.solver import candidates, piloting, schemes
from torchdiva.functional.solver.initialization import starting_vectors
from torchdiva.functional.solver.parameters import ITERATIONS
from torchdiva.functional.spatial import gev
from torchdiva.functional.spatial.noise import Noise
from torchdiva.functional.spatial.parameters import NOISE
from torchdiva.functional.strategies.everyone import Everyone
from torchdiva.kernels import ops


class Effort(NamedTuple):
    """The iterations that are due, and whether the talker is to be chosen again."""

    iterations: int
    searches: bool


class Steering(NamedTuple):
    """What says whom to extract.

    Attributes:
        pilot: From frames to where the talker is present in them.
        voice: Frames of a voice from their place. It stands before every window, so that a rival is
            not taken for the talker before they have said a word.
    """

    pilot: Callable[[Tensor], Tensor]
    voice: Tensor | None = None


@dataclass(frozen=True)
class Aim:
    """Vectors for the microphones' signals.

    Attributes:
        filters: Two, which give the talker as they are heard now, and the reference microphone.
        overall: Gives whoever is wanted as they are heard over the whole window.
        level: As in `Split`, for one frame.
        init: Where the next iteration starts.
    """

    filters: Tensor
    overall: Tensor
    level: Tensor
    init: Tensor


def take_aim(
    window: Window,
    recent: Observation,
    before: Aim | None,
    pipeline: Pipeline,
    steering: Steering | None,
    effort: Effort,
) -> Aim:
    """`recent` is what was found of the window's recent frames."""
    if steering is not None and steering.voice is not None:
        window = window.after(steering.voice)
    tuning = replace(pipeline.settings.tuning, variance_floor=HOLDING.variance_floor)
    settings = replace(pipeline.settings, num_iterations=effort.iterations, tuning=tuning)
    whitened = whiten(window.observed(recent), settings)
    mixture, microphone = whitened.mixture, whitened.reference.microphone
    w = starting_vectors(whitened, None if before is None else before.init, settings)
    if isinstance(pipeline.strategy, Everyone):
        now, overall = _at_anyone(whitened, settings), microphone
    else:
        if steering is None:
            w = _at_loudest(whitened, w, settings, searches=effort.searches)
        else:
            w = _at_pilot(whitened, w, steering.pilot(window.x), settings, searches=effort.searches)
        now = smoothed_image(mixture, w, microphone)[:, :, :, -1:]
        overall = image_at(microphone, w, mixture.covariance)
    # The postfilter has learnt how far to trust a filter that few frames have shaped.
    trust = trust_in_filters(whitened, is_blind=False)
    images = [restrained(whitened, one, microphone, trust) for one in (now, microphone, overall)]
    filters = whitened.basis.restore_filters(torch.cat(images, 1)) * whitened.health.gain
    level = mixture.overall_variance(images[1]).sqrt() * whitened.basis.peak * whitened.health.gain
    init = whitened.basis.restore_filters(w)
    init = init.where(init.isfinite(), 0)  # Zero vectors start afresh.
    return Aim(filters[:, :2], filters[:, 2:], level[:, 0, :, 0], init)


def _at_loudest(
    whitened: Whitened, w: Tensor, settings: SolverSettings, *, searches: bool
) -> Tensor:
    """In a search, the result must beat a candidate that starts from all that it leaves."""
    mixture, reference = whitened.mixture, whitened.reference
    w, _ = schemes.solve(mixture, reference, None, w, settings)
    if not (searches and settings.compares_candidates):
        return w
    start = candidates.rest_of(mixture, reference, w)
    settings = replace(settings, num_iterations=NEWS.second_iterations)
    second, _ = schemes.solve(mixture, reference, None, start, settings)
    return candidates.choose(mixture, reference, w, second, settings, HOLDING.margin)


def _at_pilot(
    whitened: Whitened, w: Tensor, pilot: Tensor, settings: SolverSettings, *, searches: bool
) -> Tensor:
    """A search first follows the pilot alone."""
    mixture, reference, pilot = whitened.mixture, whitened.reference, pilot.clamp(0, 1)
    if not searches:
        return schemes.solve(mixture, reference, None, w, replace(settings, pilot=pilot))[0]
    settings = replace(settings, num_iterations=ITERATIONS.pilot_alone + settings.num_iterations)
    return piloting.solve(mixture, reference, pilot, w, settings)[0]


def _at_anyone(whitened: Whitened, settings: SolverSettings) -> Tensor:
    """The image of a GEV beamformer: for the latest speech, against the noise of the window."""
    mixture, reference = whitened.mixture, whitened.reference
    speech = Noise.of(mixture, whitened.health, settings.tuning).speech_probability(mixture)
    age = torch.arange(speech.shape[-1], device=speech.device).flip(0).to(speech.dtype)
    latest = (-age / settings.tuning.frames(ANYONE.memory_seconds)).exp()

    def covariance(weights: Tensor) -> Tensor:
        weights = weights / (weights.mean(-1, keepdim=True) + FAINT)
        return ops.overall_covariance(mixture.x, weights, mixture.blocks)

    rest = covariance(1 - speech) + NOISE.loading * mixture.covariance
    w, mixing = gev.beamformers(covariance(latest * speech), rest, reference.unit)
    return w * inner(mixing, reference.microphone)

"""The diarisation error of a scene under each change, in percent. Lower is better."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from recipes.benchmarks.conversations import diarization_error
from recipes.benchmarks.meeting_scenes import Meeting
from recipes.benchmarks.sweep.changes import Change
from recipes.benchmarks.sweep.scenes import FEW_TALKERS, MEETINGS
from torchdiva import diarize
from torchdiva.diarization import parameters, pipeline
from torchdiva.diarization.spectra import Spectra
from torchdiva.functional.spatial.parameters import CACGMM, NOISE
from torchdiva.training.rooms import RATE

SCENES = FEW_TALKERS | MEETINGS
TOPICS = {name: topic for name, topic in vars(parameters).items() if name.isupper()}
TOPICS |= {"NOISE": NOISE, "CACGMM": CACGMM}
RULES = {
    "DELAYS.lowest_hertz": 0,
    "DELAYS.above_noise": 0,
    "DELAYS.above_previous": 0,
    "DELAYS.leakage": 0,
    "DELAYS.damping": 0,
    "POSITIONS.min_reliability": -0.5,
    "POSITIONS.min_radius_seconds": 1e-9,
    "MUTING.brief": 1,
    "MUTING.enough": 2,
    "LEVELS.min_outdone": 0,
    "TRACKING.velocity_gain": 0,
    "MERGING.end_weight": 0,
    "MERGING.fragment_share": 2,
    "MERGING.min_seconds": 0,
    "NEIGHBOURS.median_seconds": 0,
    "NEIGHBOURS.empty": 0,
    "NEIGHBOURS.min_jump": 0,
    "CROSSTALK.min_segments": math.inf,
    "CROSSTALK.echo_correlation": 1,
    "CLASSES.max_places": 1,
    "CLASSES.shrinkage": 0,
    "CLASSES.prior_seconds": 0,
    "VOICING.steady_seconds": 5,
    "VOICING.max_pitch_step": math.inf,
    "TALKERS.min_voiced_seconds": 0,
    "TALKERS.min_voiced_share": 0,
    "TALKERS.first_voice": 1,
    "TALKERS.faint_db": math.inf,
    "TURNS.share_seconds": 0,
    "TURNS.min_peak": 0,
    "TURNS.faint_peak": parameters.TURNS.min_peak,
    "TURNS.max_pause_seconds": 0,
    "TURNS.min_seconds": 0,
    "TURNS.lead_seconds": 0,
    "TURNS.trail_seconds": 0,
}
# The costly stages, and the parameters that each reads.
_READS = {
    "Spectrogram": ("LISTENING",),
    "estimate_cues": (
        "LISTENING",
        "DELAYS",
        "CROSSTALK.explained",
        "NOISE.quiet",
        "NOISE.smoothing",
        "NOISE.loading",
    ),
    "estimate_presence": (
        "LISTENING",
        "DELAYS",
        "CROSSTALK.explained",
        "MUTING",
        "CLASSES",
        "VOICING",
        "NOISE",
        "CACGMM.loading",
    ),
}
# Every so many samples are compared.
_STEP = 80


def scores(scene: Meeting, changes: Sequence[Change]) -> list[list[float]]:
    """A row for each change, after one without any."""
    truth = scene.activity()[:, ::_STEP]
    kept: dict[object, Any] = {}

    def error(changed: str) -> float:
        with _reusing(kept, changed):
            return diarization_error(truth, diarize(scene.mixture, RATE)[:, ::_STEP])

    errors = [[error("")]]
    for change in changes:
        with change.applied():
            errors.append([error(change.name)])
    return errors


@contextmanager
def _reusing(kept: dict[object, Any], changed: str) -> Iterator[None]:
    """A stage that does not read what `changed` runs only once for the same input."""

    def cached(stage: Callable[..., Any]) -> Callable[..., Any]:
        def run(*inputs: object) -> Any:
            if (key := (stage, *map(_fingerprint, inputs))) not in kept:
                kept[key] = stage(*inputs)
            return kept[key]

        return run

    with ExitStack() as patches:
        for name, reads in _READS.items():
            if not changed.startswith(reads):
                patches.enter_context(patch.object(pipeline, name, cached(getattr(pipeline, name))))
        yield


def _fingerprint(value: object) -> bytes | None:
    """Of the inputs that can differ within one scene."""
    if isinstance(value, Spectra):
        value = value.observation.x[..., 0].numpy()
    return value.tobytes() if isinstance(value, np.ndarray) else None

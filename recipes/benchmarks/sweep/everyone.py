"""The ESTOI that each turn lacks of 100 behind `keep="all"`, under each change. Lower is better."""

from collections.abc import Sequence
from unittest.mock import patch

import torch

from recipes.benchmarks.measuring import estoi
from recipes.benchmarks.meeting_scenes import Meeting
from recipes.benchmarks.sweep.changes import Change
from recipes.benchmarks.sweep.scenes import FEW_TALKERS
from torchdiva import FrontEnd
from torchdiva.functional.common.parameters import Seconds
from torchdiva.functional.spatial.parameters import NOISE
from torchdiva.functional.strategies import everyone
from torchdiva.functional.strategies.parameters import ANY_SPEECH, DISPLACED, MISSING, PLACES
from torchdiva.training.rooms import RATE

SCENES = FEW_TALKERS
TOPICS = {
    "ANY_SPEECH": ANY_SPEECH,
    "PLACES": PLACES,
    "MISSING": MISSING,
    "DISPLACED": DISPLACED,
    "NOISE": NOISE,
}
# Ramps that nothing reaches, and that everything passes.
_NEVER, _ALWAYS = (1e9, 2e9), (-2e9, -1e9)
RULES = {
    "ANY_SPEECH.similar": _ALWAYS,
    "ANY_SPEECH.voice_hertz": RATE,
    "PLACES.speaking": _ALWAYS,
    "PLACES.stay": Seconds(0, 0),
    "PLACES.apart": _NEVER,
    "MISSING.share": _NEVER,
    "MISSING.held": Seconds(0, 0),
    "DISPLACED.share": _NEVER,
}


def scores(scene: Meeting, changes: Sequence[Change]) -> list[list[float]]:
    """A row for each change, after one without any. FastDIVA runs only once."""
    front_end = FrontEnd.pretrained(dereverberate=True, keep="all")
    with patch.object(everyone, "output_filter", wraps=everyone.output_filter) as last_stage:
        front_end(scene.mixture)
    main, settings = last_stage.call_args.args
    known: list[tuple[torch.Tensor, list[float]]] = []

    def lacking() -> list[float]:
        spec = everyone.output_filter(main, settings).filter(main.observation.x)[0, 0]
        for earlier, found in known:
            if torch.equal(earlier, spec):
                return found
        voice = front_end.stft.inverse(spec, scene.mixture.shape[1])
        found = [100 - estoi(torch.from_numpy(t.dry), voice[t.start : t.stop]) for t in scene.turns]
        known.append((spec, found))
        return found

    rows = [lacking()]
    for change in changes:
        with change.applied():
            rows.append(lacking())
    return rows

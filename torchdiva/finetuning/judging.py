"""Comparing two front ends on the held-out recordings."""

from dataclasses import dataclass, field

import numpy as np
import torch

from torchdiva.adapters.transformers import Recognizer
from torchdiva.finetuning.parameters import SCHEDULE
from torchdiva.finetuning.screening import read
from torchdiva.nn.front_end import FrontEnd
from torchdiva.training import word_errors
from torchdiva.training.losses import at_unit_level, likeness
from torchdiva.training.recordings import Recording
from torchdiva.training.word_errors import Comparison


@dataclass(frozen=True)
class Verdict:
    """`scores` are of what was trained, where more is better. `words` needs transcripts."""

    scores: Comparison
    words: Comparison | None

    @property
    def is_better(self) -> bool:
        """A few recordings' word errors could fall by chance, so the steadier score must agree."""
        has_more_errors = self.words is not None and self.words.difference.value > 0
        return self.scores.difference.low > 0 and not has_more_errors


@dataclass
class _Heard:
    scores: list[float] = field(default_factory=list)
    words: list[str] = field(default_factory=list)


@torch.no_grad()
def judge(
    before: FrontEnd,
    after: FrontEnd,
    recordings: list[Recording],
    recognizer: Recognizer | None,
    *,
    by_targets: bool,
    device: torch.device,
) -> Verdict:
    """The score is the likeness to the target in percent, or else minus the recogniser's loss."""
    results = {before.to(device).eval(): _Heard(), after.to(device).eval(): _Heard()}
    recognizer, said = recognizer and recognizer.to(device).eval(), []
    for recording in recordings:
        example = read(recording, SCHEDULE.judged_seconds if by_targets else None)
        text, language = example.text, recognizer.language if recognizer else None
        if recognizer and text:
            said.append(word_errors.normalize_as(text, text, language))
        for front_end, heard in results.items():
            voice = front_end(example.mixture[None].to(device))
            if by_targets:
                pair = voice[0, 0], example.targets[0].to(device)
                heard.scores.append(100 * float(likeness(*map(at_unit_level, pair))))
            elif recognizer:
                heard.scores.append(-float(recognizer(voice, None, [text])))
            if recognizer and text:
                (guess,) = recognizer.transcribe(voice)
                heard.words.append(word_errors.normalize_as(guess, text, language))

    first, second = results.values()
    old, new = np.array(first.scores), np.array(second.scores)
    scores = (word_errors.bootstrap(x, np.ones(len(x))) for x in (old, new, new - old))
    words = word_errors.compare(first.words, second.words, said) if any(said) else None
    return Verdict(Comparison(*scores), words)

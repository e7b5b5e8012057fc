"""Cutting a turn out of the windows of its meeting."""

from dataclasses import replace

import torch

from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.planning.tasks import Task, Turn
from torchdiva.corpus.writing.outputs import Outputs
from torchdiva.nn.long_form.extraction import Piece
from torchdiva.nn.long_form.windows import fade_in


class TurnOutput(Outputs):
    """The file of one turn, which is crossfaded where it crosses from one core into the next."""

    def __init__(self, turn: Turn, task: Task, request: Request) -> None:
        layout = replace(task.layout, num_samples=len(turn.span))
        super().__init__(turn.recording, layout, request)
        self._span, self._task, self._tail = turn.span, task, torch.empty(0)

    def take(self, window: range, piece: Piece) -> bool:
        """Write what the talker's voice in `window` settles. True if that completes the turn."""
        core, seam = self._task.core(window), self._task.seam
        start, stop = max(self._span.start, core.start), min(self._span.stop, core.stop)
        part = slice(start - window.start, stop - window.start)
        mixture, voice = (x[..., part].clone() for x in piece[:2])
        if held := self._tail.shape[-1]:
            rising = fade_in(voice, seam)[start - core.start :][:held]
            voice[..., :held] = torch.lerp(self._tail, voice[..., :held], rising)
        settled = max(core.stop - seam - start, 0)
        self._tail = voice[..., settled:].clone()  # A view would keep the whole turn in memory.
        self.write(Piece(mixture, voice[..., :settled], piece.health))
        return not self._tail.shape[-1]

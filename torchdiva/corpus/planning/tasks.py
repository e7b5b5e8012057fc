"""Fitting the work into memory: windows for long recordings, and batches for short ones."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch

from torchdiva import options
from torchdiva.audio.base import AudioError
from torchdiva.corpus.finding.recording import Recording
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.reading import Layout
from torchdiva.front_end import DRY_HOP_SECONDS, HOP_SECONDS
from torchdiva.long_form.windows import overlap_of, plan_windows

# Peak working memory per input sample of one channel: the waveform, its frames and spectra.
BYTES_PER_SAMPLE = 80
# And per bin, block and pair of channels: the covariances, with what is made from them.
_BYTES_PER_ENTRY = 56
# On a CPU, larger batches are no faster, while one recording is better for a whole window.
_BATCH_MB, _WINDOW_MB = 256, 1024
_SHORTEST_WINDOW_SECONDS = 2.0
# The shortest recording of a batch is at least this fraction of the longest.
_MIN_FILL = 0.8
# So many blocks cost little, and are allowed also where a short recording leaves some empty.
_FEW_BLOCKS = 64


@dataclass(frozen=True)
class Task:
    """A recording to extract, in `windows` of samples that take `memory` bytes each."""

    recording: Recording
    layout: Layout
    windows: list[range]
    memory: float
    shortened_to: float | None = None

    @property
    def size(self) -> int:
        return len(self.layout.channels) * sum(map(len, self.windows))


class Budget:
    def __init__(self, request: Request, device: torch.device) -> None:
        self._settings, given = request.settings, request.memory and request.memory * 2**20
        free = torch.cuda.mem_get_info(device)[0] / 2 if device.type == "cuda" else None
        self._batch_bytes = given or free or _BATCH_MB * 2**20
        # A window that the user chose gives way only to a limit that the user chose.
        is_chosen = self._settings.window != options.DEFAULTS["window"]
        self._window_bytes = given or (math.inf if is_chosen else free or _WINDOW_MB * 2**20)

    def task(self, recording: Recording, layout: Layout) -> Task:
        rate, channels, settings = layout.sample_rate, len(layout.channels), self._settings
        per_sample, blocks = channels * BYTES_PER_SAMPLE, settings.num_blocks or 0
        wanted = round(settings.window * rate)
        fitting = max(self._window_bytes / per_sample, _SHORTEST_WINDOW_SECONDS * rate)
        longest = int(min(wanted, fitting))
        windows = plan_windows(layout.num_samples, longest, overlap_of(longest, rate))
        length = len(windows[0])
        hop = (DRY_HOP_SECONDS if settings.dereverberate else HOP_SECONDS) * rate
        if blocks > max(frames := int(length / hop) + 1, _FEW_BLOCKS):
            raise AudioError(f"its {frames} frames are too few for --num-blocks {blocks}")
        memory = length * per_sample + blocks * 2 * hop * channels**2 * _BYTES_PER_ENTRY
        is_shortened = longest < min(wanted, layout.num_samples)
        return Task(recording, layout, windows, memory, longest / rate if is_shortened else None)

    def batches(self, tasks: Iterable[Task]) -> Iterator[list[Task]]:
        """Of one kind and of similar length. A task above the budget goes alone."""
        batch: list[Task] = []
        for task in sorted(tasks, key=lambda task: (_kind(task), task.size), reverse=True):
            if batch and not (
                _kind(task) == _kind(batch[0])
                and task.size >= _MIN_FILL * batch[0].size
                and (len(batch) + 1) * batch[0].memory <= self._batch_bytes
            ):
                yield batch
                batch = []
            batch.append(task)
        if batch:
            yield batch


def share_of(tasks: Iterable[Task], rank: int, world_size: int) -> list[Task]:
    """Deal the tasks out by size. Unlike a `DistributedSampler`, this repeats none."""
    return sorted(tasks, key=lambda task: task.size, reverse=True)[rank::world_size]


def _kind(task: Task) -> tuple[object, ...]:
    layout = task.layout
    return layout.sample_rate, len(layout.channels), layout.ref_index, layout.geometry

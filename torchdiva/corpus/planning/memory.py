"""Fitting the work into memory: windows for long recordings, and batches for short ones."""

import bisect
import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence

import torch

from torchdiva._utils import options
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.planning.tasks import Task, Turn
from torchdiva.corpus.reading import Layout
from torchdiva.corpus.settings import Settings, chooser
from torchdiva.io.audio.base import AudioError
from torchdiva.nn.front_end import DRY_HOP_SECONDS, HOP_SECONDS
from torchdiva.nn.long_form.windows import overlap_of, plan_windows

# Peak working memory, as measured. For each sample, every channel and output takes so many bytes,
# as does every channel again in WPE and for a pilot, and every source twice in a trained model.
_BYTES_PER_SIGNAL = 60
# For each bin and pair of channels, there is a fixed part and one for each block that is asked for.
_BYTES_PER_ENTRY, _BYTES_PER_BLOCK_ENTRY = 170, 56
# For each sample, a talker of a meeting takes so much more, and so much for each pair of channels.
_BYTES_PER_TALKER, _BYTES_PER_TALKER_PAIR = 20, 4.5
# Keeping everyone in one signal takes as much more as so many talkers do.
_TALKERS_TO_KEEP_ALL = 3
_SHORTEST_WINDOW_SECONDS = 2.0
# The shortest recording of a batch is at least this fraction of the longest.
_MIN_FILL = 0.8
# With fewer batches, two workers lose more by finishing apart than they gain.
_BATCHES_FOR_TWO_WORKERS = 8
# About 30 clips of 10 s. Larger batches would leave a GPU idle while the first is read.
_GPU_BATCH_MB = 4096
# Python's lock leaves no work for more readers than this, or for more writers.
_MAX_HELPERS = 8
# So many blocks cost little, and are allowed also where a short recording leaves some empty.
_FEW_BLOCKS = 64
# A meeting's windows go on for so long past the seam between them. Only that is extracted twice.
_CONTEXT_SECONDS = 2.0
# A window with too many talkers for the memory is shortened by this factor, until they fit.
_SHORTENING = 0.9


class Budget:
    def __init__(self, request: Request, device: torch.device) -> None:
        self._settings, self._given = request.settings, request.memory and request.memory * 2**20
        self._free = torch.cuda.mem_get_info(device)[0] / 2 if device.type == "cuda" else None
        self._is_cpu, self._enrollment = device.type == "cpu", request.enrollment

    def task(
        self, recording: InputRecording, layout: Layout, activity: Sequence[Turn] = ()
    ) -> Task:
        rate, settings = layout.sample_rate, self._settings
        longest = self._longest_window(layout, activity)
        windows, overlap = _lay_windows(layout, longest, is_meeting=bool(activity))
        frames = int(len(windows[0]) / _hop(settings, rate)) + 1
        if (blocks := settings.num_blocks or 0) > max(frames, _FEW_BLOCKS):
            raise AudioError(f"its {frames} frames are too few for --num-blocks {blocks}")
        talkers = _most_talkers(activity, windows)
        fixed, per_sample = cost(settings, rate, len(layout.channels), talkers)
        memory = fixed + len(windows[0]) * per_sample
        crowd = f"{talkers} talkers speak within {len(windows[0]) / rate:.2g} s"
        if talkers > options.MAX_TALKERS:
            raise AudioError(f"{crowd}, and the limit is {options.MAX_TALKERS}")
        if talkers > 1 and memory - fixed > max(self._room(fixed), options.WINDOW_MB * 2**20):
            raise AudioError(f"{crowd}, which needs --memory {math.ceil(memory / 2**20)}")
        is_shortened = longest < min(round(settings.window * rate), layout.num_samples)
        shortened_to = longest / rate if is_shortened else None
        return Task(recording, layout, windows, memory, overlap, shortened_to, activity)

    def batches(self, tasks: Iterable[Task]) -> Iterator[list[Task]]:
        """Of one kind and of similar length. A task above the budget goes alone."""
        # Half of the estimate is then for copies that WPE's loop on a CPU does not make.
        usual: float = options.BATCH_MB * 2**20 * (2 if self._settings.dereverberate else 1)
        if self._free:  # A graph keeps as much memory again.
            usual = min(self._free / 2, _GPU_BATCH_MB * 2**20)
        limit = self._given or usual
        batch: list[Task] = []
        for task in sorted(tasks, key=lambda task: (self._kind(task), task.size), reverse=True):
            if batch and not (
                self._kind(task) == self._kind(batch[0])
                and task.size >= _MIN_FILL * batch[0].size
                and (len(batch) + 1) * batch[0].memory <= limit
            ):
                yield batch
                batch = []
            batch.append(task)
        if batch:
            yield batch

    def workers(self, batches: Sequence[list[Task]]) -> int:
        """How many to extract at once. With two, the cores stay busy while one runs Python."""
        has_cores_to_share = self._is_cpu and torch.get_num_threads() % 2 == 0
        if not has_cores_to_share or len(batches) < _BATCHES_FOR_TWO_WORKERS:
            return 1
        largest = max(len(batch) * batch[0].memory for batch in batches)
        return 2 if 2 * largest <= (self._given or options.WINDOW_MB * 2**20) else 1

    def helpers(self) -> int:
        """How many threads read, and how many write. On a CPU the cores are for extracting."""
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        return 1 if self._is_cpu else min(max(cores // 2, 1), _MAX_HELPERS)

    def _kind(self, task: Task) -> tuple[object, ...]:
        layout = task.layout
        rows = self._enrollment and self._enrollment.rows(layout)
        return layout.sample_rate, len(layout.channels), layout.ref_index, layout.geometry, rows

    def _longest_window(self, layout: Layout, activity: Sequence[Turn]) -> int:
        """The samples that fit the memory, also where most talkers speak."""
        rate, settings = layout.sample_rate, self._settings
        longest, shortest = round(settings.window * rate), _SHORTEST_WINDOW_SECONDS * rate
        while (length := min(longest, layout.num_samples)) > shortest:
            windows, _ = _lay_windows(layout, longest, is_meeting=bool(activity))
            talkers = _most_talkers(activity, windows)
            fixed, per_sample = cost(settings, rate, len(layout.channels), talkers)
            fitting = self._room(fixed) / per_sample
            if length <= fitting and talkers <= options.MAX_TALKERS:
                break
            # A shorter window of a meeting has fewer talkers, so it need not shrink all the way.
            longest = int(max(_SHORTENING * length if activity else fitting, shortest))
        return longest

    def _room(self, fixed: float) -> float:
        """The bytes for a window's samples. One that the user chose yields only to their limit."""
        if self._given:
            return self._given - fixed
        if self._settings.window != options.DEFAULTS["window"]:
            return math.inf
        return self._free - fixed if self._free else options.WINDOW_MB * 2**20


def cost(settings: Settings, rate: int, channels: int, talkers: int = 0) -> tuple[float, int]:
    """The bytes that extracting takes at any length, and those for each sample."""
    sources = talkers or settings.num_sources
    outputs = sources * (channels if settings.scaling == "images" else 1)
    copies = 1 + settings.dereverberate + bool(chooser(settings))
    signals = channels * copies + outputs + 2 * sources * bool(settings.model)
    per_entry = _BYTES_PER_ENTRY + (settings.num_blocks or 0) * _BYTES_PER_BLOCK_ENTRY
    # A talker has a covariance for each bin, of which there are fewer to dereverberate.
    pairs = channels**2 * _hop(settings, rate) / (HOP_SECONDS * rate)
    tracked = talkers or (_TALKERS_TO_KEEP_ALL if settings.keep == "all" else 0)
    for_talkers = round(tracked * (_BYTES_PER_TALKER + pairs * _BYTES_PER_TALKER_PAIR))
    fixed = 2 * _hop(settings, rate) * channels**2 * per_entry
    return fixed, signals * _BYTES_PER_SIGNAL + for_talkers


def _lay_windows(layout: Layout, longest: int, *, is_meeting: bool) -> tuple[list[range], int]:
    """The windows, and the samples that neighbours share."""
    overlap = overlap_of(longest, layout.sample_rate)
    if is_meeting:
        overlap = min(round(2 * _CONTEXT_SECONDS * layout.sample_rate), longest // 3)
    return plan_windows(layout.num_samples, longest, overlap), overlap


def _most_talkers(activity: Sequence[Turn], windows: list[range]) -> int:
    """How many speak in the most crowded window."""
    starts, stops = [w.start for w in windows], [w.stop for w in windows]
    talkers = [set[str]() for _ in windows]
    for turn, span in activity:
        reached = slice(bisect.bisect(stops, span.start), bisect.bisect_left(starts, span.stop))
        for present in talkers[reached] if span else ():
            present.add(turn.talker)
    return max(map(len, talkers))


def _hop(settings: Settings, rate: int) -> float:
    return (DRY_HOP_SECONDS if settings.dereverberate else HOP_SECONDS) * rate

"""The front end on a device, fed with batches of recordings or with the windows of one."""

import threading
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchdiva import steering
from torchdiva.corpus.enrollment import Enrollment
from torchdiva.corpus.errors import explaining_errors
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.tasks import Task, overlaps
from torchdiva.corpus.reading import Layout
from torchdiva.corpus.settings import Settings, build_front_end, read_mixing
from torchdiva.corpus.staging import Map, Results, StagedBatch
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.io.audio.base import AudioError
from torchdiva.nn.front_end import Extraction, FrontEnd
from torchdiva.nn.graphs import keeping
from torchdiva.nn.graphs.recording import RECORDERS
from torchdiva.nn.long_form.extraction import Piece, follow, without_signals
from torchdiva.nn.stages import Aim, Start

# A graph costs about two calls to record, and a job has several sizes.
_CALLS_FOR_GRAPHS = 16


class Extractor:
    """Takes and gives tensors on the CPU. Raises `AudioError` for what cannot be extracted."""

    def __init__(
        self,
        settings: Settings,
        device: torch.device,
        *,
        enrollment: Enrollment | None = None,
        chooses_reference: bool = False,
        calls: int = 1,
    ) -> None:
        """`calls` is about how many batches and windows are to come."""
        self._settings, self._device, self._chooses_reference = settings, device, chooses_reference
        self._enrollment = enrollment
        self._has_graphs = device.type in RECORDERS and calls >= _CALLS_FOR_GRAPHS
        # Files are read once, so that a change to them cannot reach half of a run.
        self._mixing = None if settings.mixing is None else read_mixing(settings.mixing)
        self._front_ends: dict[tuple[int, int | str], FrontEnd] = {}
        self._shape: Hashable = None
        self._building = threading.Lock()
        # The last window of the meeting in hand, whose level a stand-in microphone keeps.
        self._latest: dict[InputRecording, Extraction] = {}
        # Its talkers' last vectors, which say who is who where the turns do not.
        self._vectors: dict[str, Tensor] = {}

    def pack(self, mixtures: list[Tensor], each: Map = map) -> StagedBatch:
        is_pinned = self._device.type == "cuda"
        with explaining_errors(), torch.cuda.device(self._device if is_pinned else -1):
            return StagedBatch.of(mixtures, each, is_pinned=is_pinned, for_graphs=self._has_graphs)

    @torch.no_grad()
    def extract_batch(self, batch: StagedBatch, layout: Layout) -> Results:
        """A GPU may still be at work when this returns."""
        with explaining_errors():
            front_end = self._front_end(layout, batch.padded.shape)
            padded = batch.padded.to(self._device, non_blocking=True)
            aim, clip = self._aim(layout), self._clip(layout)
            found = front_end.extract(padded, batch.lengths, aim=aim, enrollment=clip)
            return Results(batch, found.voices, found.beamformer.health)

    def extract_windows(self, mixtures: Iterable[Tensor], task: Task) -> Iterator[Piece]:
        front_end = self._front_end(task.layout, len(task.windows[0]))
        aim = self._aim(task.layout, allows_path=False)
        windows = (mixture.to(self._device) for mixture in mixtures)
        with explaining_errors():
            for piece in follow(front_end, windows, task.overlap, aim, self._clip(task.layout)):
                yield Piece(piece.mixture.cpu(), piece.voices.cpu(), piece.health.map(Tensor.cpu))

    @torch.no_grad()
    def extract_talkers(self, mixture: Tensor, window: range, task: Task) -> dict[str, Piece]:
        """All who speak in the core of a meeting's window, in one call."""
        near = [turn for turn in task.activity if overlaps(turn.span, window)]
        wanted = {turn.talker: None for turn, span in near if overlaps(span, task.core(window))}
        rows = {name: n for n, name in enumerate(wanted | {turn.talker: None for turn, _ in near})}
        activity = torch.zeros(len(rows), len(window), dtype=torch.bool)
        for turn, span in near:
            start, stop = max(span.start - window.start, 0), span.stop - window.start
            activity[rows[turn.talker], start:stop] = True
        if task.recording not in self._latest:
            self._vectors = {}
        with explaining_errors():
            found = self._front_end(task.layout, len(task.windows[0])).extract(
                mixture.to(self._device),
                aim=self._as_before(wanted),
                activity=activity.to(self._device),
                num_sources=len(wanted),
                after=self._latest.get(task.recording),
            )
            self._latest = {task.recording: without_signals(found)}
            self._vectors |= zip(wanted, found.beamformer.next_init, strict=True)
            voices, health = found.voices.cpu(), found.beamformer.health.map(Tensor.cpu)
            references = found.beamformer.references.cpu()
        return {
            name: Piece(mixture, voice[None], _heard_at(health, reference))
            for name, voice, reference in zip(wanted, voices, references, strict=True)
        }

    def _as_before(self, talkers: Iterable[str]) -> Start | None:
        """Someone who is new gets a zero vector, which says nothing."""
        if not self._vectors:
            return None
        unknown = torch.zeros_like(next(iter(self._vectors.values())))
        return Start(torch.stack([self._vectors.get(name, unknown) for name in talkers]))

    def _front_end(self, layout: Layout, shape: Hashable) -> FrontEnd:
        """For calls of this shape. The work comes sorted, so an earlier one's graphs can go."""
        key = layout.sample_rate, "auto" if self._chooses_reference else layout.ref_index
        with self._building:
            if shape != self._shape:
                for front_end in self._front_ends.values():
                    keeping.forget(front_end)
            self._shape = shape
            if key not in self._front_ends:
                self._front_ends[key] = (
                    build_front_end(self._settings, *key).to(self._device).eval()
                )
                self._front_ends[key].cuda_graphs = self._has_graphs
            return self._front_ends[key]

    def _clip(self, layout: Layout) -> Tensor | None:
        if self._enrollment is None:
            return None
        return self._enrollment.clip_for(layout).to(self._device, non_blocking=True)

    def _aim(self, layout: Layout, *, allows_path: bool = True) -> Aim | None:
        def aim(spec: Tensor, frames: Tensor | None) -> tuple[Tensor | None, Tensor]:
            mixing = self._towards(layout, spec.shape[-2]) if self._mixing is None else self._mixing
            if mixing.shape[-2] > 1 and not allows_path:
                raise AudioError(
                    "a path needs the whole recording at once; choose a longer --window, with the "
                    "--memory for it"
                )
            given = spec, mixing.to(spec), frames
            mask = None if self._settings.start_only else steering.path_mask(*given)
            return mask, steering.lcmp(*given)

        return aim if layout.geometry or self._mixing is not None else None

    def _towards(self, layout: Layout, num_bins: int) -> Tensor:
        """(source, freq, block, channel). A talker with one direction has it in every block."""
        paths = map(torch.tensor, self._settings.directions or ())
        angles = torch.stack(torch.broadcast_tensors(*paths)).unbind(-1)
        grid = {"sample_rate": layout.sample_rate, "num_bins": num_bins}
        return steering.far_field(layout.geometry, *angles, **grid).transpose(1, 2)


def _heard_at(health: Health, reference: Tensor) -> Health:
    """With a talker's own reference first among the channels."""
    places = (health.order != reference).int().argsort(stable=True)
    return replace(health, order=health.order[places])

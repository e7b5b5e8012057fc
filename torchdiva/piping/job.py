"""From the intake through a stream to the output."""

import os
import select
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiva._utils.checks import MAX_CHANNELS
from torchdiva._utils.options import SAMPLE_BYTES
from torchdiva.corpus import CorpusError, Settings
from torchdiva.corpus.enrollment import Enrollment
from torchdiva.corpus.reading import Layout
from torchdiva.corpus.running.console import Console, count
from torchdiva.io.audio.base import AudioError
from torchdiva.nn.streaming import StreamingFrontEnd
from torchdiva.piping import pcm
from torchdiva.piping.intake import Intake
from torchdiva.piping.lag import Lag
from torchdiva.piping.rehearsal import rehearse

# A backlog is worked off in pieces of so long, each of which is written at once.
_PIECE_SECONDS = 0.2


@dataclass(frozen=True, kw_only=True)
class StreamJob:
    """The flags of `torchdiva stream`."""

    input_channels: int
    rate: int
    input_encoding: str
    encoding: str
    model: str
    latency: float
    keep: str | None = None
    enrollment: str | None = None
    channels: tuple[int, ...] | None = None
    loopback: tuple[int, ...] = ()
    ref_channel: Any = None
    quiet: bool = False

    def run(self, intake: Intake, output: int) -> None:
        # An update is too small to share out, and the recogniser wants the other cores.
        torch.set_num_threads(1)
        console, layout = Console(quiet=self.quiet), self._layout()
        stream = self._build(layout)
        with console.announcing_compilation():
            rehearse(stream, self.rate, len(layout.channels), len(self.loopback))
        console.note(f"Ready for {count(self.input_channels, 'channel')} at {self.rate} Hz")
        if header := pcm.describe_header(intake.peek(pcm.HEADER_BYTES)):
            raise CorpusError(
                f"the input begins with {header}; send raw samples, as with `arecord -t raw` or "
                "`ffmpeg -f s16le`"
            )
        self._relay(intake, stream, [*layout.channels, *self.loopback], output, console)

    def _layout(self) -> Layout:
        Settings(  # Refuses what `extract` does.
            dereverberate=True,
            keep=self.keep or "one",
            enrollment=self.enrollment,
            channels=self.channels,
            loopback=self.loopback,
            ref_channel=self.ref_channel,
        )
        listed, reference = tuple(range(self.input_channels)), self.ref_channel
        given = *(self.channels or ()), *self.loopback, *[reference] * isinstance(reference, int)
        if missing := [number for number in given if number not in listed]:
            raise ValueError(f"Expected channels from 0 to {listed[-1]}, found {missing[0]}")
        used = tuple(number for number in self.channels or listed if number not in self.loopback)
        if not used:
            raise ValueError("Expected a microphone besides the loopback, found no other channel")
        if len(used) + len(self.loopback) > MAX_CHANNELS:
            raise ValueError(
                f"Expected up to {MAX_CHANNELS} channels in use; pick some with --channels"
            )
        index = used.index(reference) if reference in used else 0
        return Layout(self.rate, 0, used, index, self.rate, (), (), listed, self.loopback)

    def _build(self, layout: Layout) -> StreamingFrontEnd:
        """For chunks of the microphones in use, and then the loopback."""
        options: dict[str, Any] = {"sample_rate": self.rate, "latency": self.latency}
        options["loopback"] = [len(layout.channels) + n for n in range(len(self.loopback))] or None
        if self.keep:
            options["keep"] = self.keep
        if self.ref_channel is not None:
            options["ref_channel"] = "auto" if self.ref_channel == "auto" else layout.ref_index
        if self.enrollment is not None:
            clip = Enrollment.read(Settings(enrollment=self.enrollment), Path(os.devnull))
            try:
                options["enrollment"] = clip.clip_for(layout)
            except AudioError as error:
                raise CorpusError(f"standard input: {error}") from error
        if self.model == "pretrained":
            return StreamingFrontEnd.pretrained(**options)
        return StreamingFrontEnd.load(self.model, **options)

    def _relay(
        self,
        intake: Intake,
        stream: StreamingFrontEnd,
        rows: list[int],
        output: int,
        console: Console,
    ) -> None:
        unit, lag = self.input_channels * SAMPLE_BYTES[self.input_encoding], Lag()
        per_second, clipped = unit * self.rate, 0
        intake.peek(unit * len(rows))  # A shorter first chunk would look as if it were transposed.
        while data := intake.take(unit, round(_PIECE_SECONDS * self.rate)):
            chunk = pcm.decode(data, self.input_encoding, self.input_channels)[rows]
            clipped += self._write(stream(torch.from_numpy(chunk)), output)
            waiting, received = intake.waiting / per_second, intake.received / per_second
            elapsed = time.monotonic() - intake.began
            if lag.deserves_warning(waiting=waiting, received=received, elapsed=elapsed):
                console.warn(
                    f"{waiting:.1f} s behind real time; use a longer --latency or fewer "
                    "--channels, or see that the output is read"
                )
        clipped += self._write(stream.flush(), output)
        if intake.waiting:
            console.warn(
                f"the input ended {count(intake.waiting, 'byte')} into a sample of {unit}, which "
                "is left out; check --input-channels and --input-encoding"
            )
        if not intake.received:
            console.warn("the input was empty")
        if clipped:
            console.warn(
                f"{count(clipped, 'sample')} clipped; --encoding float32 keeps every level"
            )

    def _write(self, voice: Tensor, output: int) -> int:
        """Past any buffer. Returns how many samples were clipped."""
        data, clipped = pcm.encode(np.ravel(voice.numpy()), self.encoding)
        while data:
            try:
                data = data[os.write(output, data) :]
            except BlockingIOError:
                select.select([], [output], [])
        return clipped

"""Every turn of simulated meetings, at one microphone, behind GSS, and behind `--turns`.

ESTOI is against each turn's dry speech. torchdiva is timed from files to files.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from recipes import whisper
from recipes.benchmarks import meeting_gss
from recipes.benchmarks.measuring import estoi
from recipes.benchmarks.meeting_scenes import TALKERS, Meeting, Turn, Venue, plan_turns, record
from torchdiva.corpus import Report, Settings, extract
from torchdiva.training.corpora import Clip, find_noise, find_speech
from torchdiva.training.rooms import RATE
from torchdiva.training.word_errors import error_rate, normalize

TURN_SECONDS = (3, 10)
LONG_MICS = 8

# From a meeting to each talker's track, (talker, time).
System = Callable[[Meeting], Tensor]


def microphone(meeting: Meeting) -> Tensor:
    return meeting.mixture[:1].expand(TALKERS, -1)


def ours(meeting: Meeting, model: str | None = None) -> Tensor:
    tracks = torch.zeros(TALKERS, meeting.mixture.shape[1])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        save(meeting, folder)
        for report in extract_turns(folder, model):
            voice = soundfile.read(folder / "out" / report.outputs[0], dtype="float32")[0]
            start = round((report.start or 0) * RATE)
            tracks[int(report.talker or 0), start : start + len(voice)] = torch.from_numpy(voice)
    return tracks


SYSTEMS: dict[str, System] = {
    "microphone": microphone,
    "GSS": meeting_gss.separate,
    "torchdiva": ours,
    "pretrained": partial(ours, model="pretrained"),
}


def save(meeting: Meeting, folder: Path, samples: int | None = None) -> None:
    """As room.wav and room.rttm, looped to so many samples."""
    mixture, lines = meeting.mixture.numpy().T, []
    samples = samples or len(mixture)
    with soundfile.SoundFile(folder / "room.wav", "w", RATE, mixture.shape[1], "PCM_24") as file:
        for offset in range(0, samples, len(mixture)):
            file.write(mixture[: samples - offset])
            for turn in (turn for turn in meeting.turns if offset + turn.stop <= samples):
                times = f"{(offset + turn.start) / RATE} {(turn.stop - turn.start) / RATE}"
                lines.append(f"SPEAKER room 1 {times} <NA> <NA> {turn.talker} <NA> <NA>\n")
    (folder / "room.rttm").write_text("".join(lines))


def extract_turns(folder: Path, model: str | None = None) -> list[Report]:
    audio, turns, output = (folder / name for name in ("room.wav", "room.rttm", "out"))
    settings = Settings(dereverberate=True, model=model)
    reports = extract(audio, output, settings=settings, turns=turns, quiet=True)
    if any(report.status != "done" for report in reports):
        sys.exit("Some turns failed, so the figures would mislead.")
    return reports


def compare(
    meetings: list[Meeting],
    systems: Sequence[str],
    boundary_error: float,
    transcribe: Callable[[Tensor], str] | None,
) -> None:
    """A row for each system."""
    told = [m.jittered(boundary_error, np.random.default_rng(n)) for n, m in enumerate(meetings)]
    for name in systems:
        seconds, outputs = 0.0, list[tuple[Turn, Tensor]]()
        for truth, meeting in zip(meetings, told, strict=True):
            started = time.process_time()
            tracks = SYSTEMS[name](meeting)
            seconds += time.process_time() - started
            pairs = zip(truth.turns, meeting.turns, strict=True)
            outputs += [_in_common(*pair, tracks) for pair in pairs]
        score = statistics.mean(estoi(torch.from_numpy(t.dry), voice) for t, voice in outputs)
        row = f"  {name:12} ESTOI {score:4.1f} {seconds:7.1f} CPU s"
        if transcribe:
            heard = [normalize(transcribe(voice)) for _, voice in outputs]
            row += f"  WER {error_rate(heard, [normalize(turn.text) for turn, _ in outputs])}"
        print(row, flush=True)


def _in_common(true: Turn, told: Turn, tracks: Tensor) -> tuple[Turn, Tensor]:
    """What a wrong boundary cuts off is lost to every system, so it is not scored."""
    start, stop = max(true.start, told.start), min(true.stop, told.stop)
    dry = true.dry[start - true.start : stop - true.start]
    return replace(true, dry=dry), tracks[true.talker, start:stop]


def measure_length(meeting: Meeting, minutes: float) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        save(meeting, Path(scratch), round(60 * minutes * RATE))
        # A forked server starts small, where a spawned process inherits this one's peak.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            print(f"{minutes:g} min: {process.submit(_cost, Path(scratch)).result()}", flush=True)


def _cost(folder: Path) -> str:
    wall, cpu = time.perf_counter(), time.process_time()
    turns = len(extract_turns(folder))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak //= 2**20 if sys.platform == "darwin" else 2**10
    return f"{turns} turns in {wall:.0f} s, {cpu:.0f} CPU s, peak memory {peak} MB"


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("speech", type=Path, help="a folder in LibriSpeech's layout, with four speakers or more")
    add("noise", type=Path, help="a folder of noises")
    add("--meetings", type=int, default=3, help="of each kind")
    add("--turns", type=int, default=8, help="in each meeting")
    add("--mics", type=int, default=6)
    add("--responses", type=Path, help="seat the talkers in one measured room: a file per place")
    add("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    add("--boundary-error", type=float, default=0, help="move every boundary by so many seconds")
    add("--whisper", help=f"for word error rates, {whisper.HELP}")
    add("--minutes", type=float, nargs="+", help="instead, time meetings of these lengths")
    return parser


def find_utterances(folder: Path) -> list[Clip]:
    low, high = TURN_SECONDS
    clips = [c for c in find_speech(folder) if low <= soundfile.info(c.path).duration <= high]
    if len({clip.speaker for clip in clips}) < TALKERS:
        raise ValueError(f"Expected {TALKERS} speakers with {low} to {high} s each in {folder}.")
    return clips


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    options = make_parser().parse_args(arguments)

    def stage(seed: int, mics: int, walking: bool) -> Meeting:
        random = np.random.default_rng(seed)
        try:
            turns = plan_turns(find_utterances(options.speech), options.turns, random)
            if options.responses and not walking:
                files = [clip.path for clip in find_noise(options.responses)]
                venue = Venue.measured(files, mics, random)
            else:
                venue = Venue.simulated(mics, walking, random)
            return record(venue, turns, find_noise(options.noise), random)
        except (OSError, ValueError) as error:
            raise SystemExit(f"error: {error}") from error

    if options.minutes:
        meeting = stage(0, LONG_MICS, False)
        ours(meeting)  # Compiles the kernels, if they are not yet.
        for minutes in options.minutes:
            measure_length(meeting, minutes)
        return
    transcribe = whisper.load_whisper(options.whisper) if options.whisper else None
    for kind in ("seated", "walking"):
        meetings = [stage(n, options.mics, kind == "walking") for n in range(options.meetings)]
        print(f"{kind}: {sum(m.mixture.shape[1] for m in meetings) / RATE:.0f} s of audio")
        compare(meetings, options.systems, options.boundary_error, transcribe)


if __name__ == "__main__":
    main()

"""How well `diarize` finds the turns of simulated conversations, and where it fails.

The diarisation error has no collar, and counts overlaps and the pauses within a turn.
"""

import argparse
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from recipes.benchmarks.meeting_scenes import (
    NOISES,
    TALKERS,
    Meeting,
    Turn,
    Venue,
    plan_turns,
    record,
)
from recipes.benchmarks.meetings import find_utterances
from torchdiva import FastDIVA, FrontEnd, diarize
from torchdiva.training.corpora import Clip, find_noise
from torchdiva.training.rooms import RATE, Plan, distant_responses

# Samples below this share of a turn's peak are silence.
SILENCE = 0.05


@dataclass(frozen=True)
class Condition:
    """`seats` are in degrees, or else 90 apart. The last talker is `quieter` by so many dB."""

    mics: int = 6
    walking: bool = False
    seats: tuple[float, ...] | None = None
    lapels: bool = False
    quieter: float = 0


CONDITIONS = {
    "seated": Condition(),
    "walking": Condition(walking=True),
    "eight-mics": Condition(mics=8),
    "two-mics": Condition(mics=2, seats=(10, 65, 105, 160)),
    "two-mics-all-round": Condition(mics=2),
    "lapels": Condition(seats=(0, 90, 180, 270), lapels=True),
    "quiet-talker": Condition(quieter=15),
    "20-degrees-apart": Condition(seats=(0, 120, 230, 250)),
    "10-degrees-apart": Condition(seats=(0, 120, 235, 245)),
    "one-loudspeaker": Condition(seats=(0, 120, 240, 240)),
}


def diarization_error(truth: Tensor, found: Tensor) -> float:
    """Missed, false and confused speech in percent of the true speech, from two (talker, time)."""
    both = np.array([[int((true & row).sum()) for row in found] for true in truth])
    right = both[linear_sum_assignment(both, maximize=True)].sum()
    return 100 * float(torch.maximum(truth.sum(0), found.sum(0)).sum() - right) / int(truth.sum())


def seated_at(condition: Condition, random: Generator) -> Venue:
    """Talkers 1.5 m from a circular array of 14 cm."""

    def circle(degrees: np.ndarray, radius: float, height: float) -> np.ndarray:
        x, y = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        return size / 2 + np.stack([radius * x, radius * y, np.full_like(x, height)], 1)

    size, seats = random.uniform([6, 5.5, 2.6], [9, 7.5, 3.4]), np.array(condition.seats)
    microphones = circle(np.linspace(0, 360, condition.mics, endpoint=False), 0.07, -0.6)
    if condition.lapels:  # The first microphone stays, but only to set the talkers' levels.
        microphones = np.concatenate([microphones[:1], circle(seats, 1.45, -0.4)])
    places = np.concatenate(
        [circle(seats, 1.5, -0.2), random.uniform(0.3, size - 0.3, (NOISES, 3))]
    )
    responses = distant_responses(Plan(size, random.uniform(0.3, 0.7), microphones, places), random)
    return Venue(responses[:TALKERS, None], responses[TALKERS:, None])


def trimmed(turn: Turn) -> Turn:
    """With at most a tenth of a second of silence at each end, as a person would mark it."""
    first, last = np.flatnonzero(abs(turn.dry) > SILENCE * abs(turn.dry).max())[[0, -1]]
    first, last = max(int(first) - RATE // 10, 0), min(int(last) + RATE // 10, len(turn.dry))
    return replace(turn, start=turn.start + first, stop=turn.start + last, dry=turn.dry[first:last])


def stage(
    condition: Condition, speech: list[Clip], noise: list[Clip], num_turns: int, random: Generator
) -> Meeting:
    turns = [trimmed(turn) for turn in plan_turns(speech, num_turns, random)]
    if condition.seats:
        venue = seated_at(condition, random)
    else:
        venue = Venue.simulated(condition.mics, condition.walking, random)
    if not condition.quieter:
        meeting = record(venue, turns, noise, random)
        return replace(meeting, mixture=meeting.mixture[int(condition.lapels) :])
    mixture = torch.zeros(condition.mics, max(turn.stop for turn in turns) + RATE)
    for is_last, gain in [(False, 1), (True, 10 ** (-condition.quieter / 20))]:
        own = [turn for turn in turns if (turn.talker == TALKERS - 1) == is_last]
        part = record(venue, own, noise, random).mixture
        speaking = sum(turn.stop - turn.start for turn in own) / part.shape[1]
        mixture[:, : part.shape[1]] += gain * speaking**0.5 * part
    return Meeting(mixture, turns)


def measure(meetings: list[Meeting]) -> str:
    started = time.process_time()
    found = [diarize(meeting.mixture, RATE) for meeting in meetings]
    seconds = time.process_time() - started
    errors = [diarization_error(m.activity(), f) for m, f in zip(meetings, found, strict=True)]
    return (
        f"error {statistics.mean(errors):4.1f}%, at worst {max(errors):4.1f}%; talkers found "
        f"{[len(activity) for activity in found]}; {seconds:.1f} CPU s for "
        f"{sum(meeting.mixture.shape[1] for meeting in meetings) / RATE:.0f} s"
    )


def time_beside_extraction(meeting: Meeting) -> float:
    """The CPU time of `diarize`, as a share of that of the guided extraction."""
    front_end = FrontEnd(RATE, FastDIVA(TALKERS), dereverberate=True)
    front_end(meeting.mixture[:, : 5 * RATE], activity=meeting.activity()[:, : 5 * RATE])
    started = time.process_time()
    activity = diarize(meeting.mixture, RATE, TALKERS)
    between = time.process_time()
    front_end(meeting.mixture, activity=activity)
    return (between - started) / (time.process_time() - between)


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("speech", type=Path, help="a folder in LibriSpeech's layout, with four speakers or more")
    add("noise", type=Path, help="a folder of noises")
    add("--meetings", type=int, default=4, help="for each condition")
    add("--turns", type=int, default=10, help="in each meeting")
    add("--conditions", nargs="+", choices=CONDITIONS, default=list(CONDITIONS))
    add("--time", action="store_true", help="compare the time with the guided extraction's")
    options = parser.parse_args(arguments)
    if options.meetings < 1 or options.turns < TALKERS:
        parser.error(f"expected one meeting or more, of {TALKERS} turns or more")
    try:
        speech, noise = find_utterances(options.speech), find_noise(options.noise)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error
    for name in options.conditions:
        seeds = map(np.random.default_rng, range(options.meetings))
        meetings = [stage(CONDITIONS[name], speech, noise, options.turns, seed) for seed in seeds]
        print(f"{name:19}", measure(meetings), flush=True)
        if options.time:
            print(f"{'':19} {time_beside_extraction(meetings[0]):.2f} of the extraction's time")


if __name__ == "__main__":
    main()

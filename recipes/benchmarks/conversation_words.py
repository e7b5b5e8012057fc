"""Who said what in simulated conversations: cpWER, at one microphone and behind the array.

cpWER joins each talker's words and matches the talkers in the best order, so a word that is given
to the wrong talker is an error too.
"""

import argparse
import json
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import meeteval
import numpy as np
import torch
from torch import Tensor

from recipes import whisper
from recipes.benchmarks.meeting_scenes import Meeting, Venue, plan_turns, record
from recipes.benchmarks.meetings import find_utterances, save
from torchdiva.training.corpora import find_noise
from torchdiva.training.rooms import RATE
from torchdiva.training.word_errors import normalize
from torchdiva.transcription import transcribe

# Who speaks and what they say, for each turn in order.
Words = list[tuple[object, str]]


def at_microphone(meeting: Meeting, recognize: Callable[[Tensor], str]) -> Words:
    return [(t.talker, recognize(meeting.mixture[0, t.start : t.stop])) for t in meeting.turns]


def behind_array(meeting: Meeting, model: str, *, is_told: bool) -> Words:
    """From a file to a file, as `torchdiva transcribe` does it."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        save(meeting, folder)
        (transcript,) = transcribe(
            folder / "room.wav",
            folder / "out",
            recognizer=whisper.full_name(model),
            language="en",
            turns=folder / "room.rttm" if is_told else None,
            quiet=True,
        )
        if transcript.errors:
            raise SystemExit("Some turns failed, so the figures would mislead.")
        segments = json.loads((folder / "out" / "room.json").read_text(encoding="utf-8"))
    return [(segment["speaker"], segment["words"]) for segment in segments]


def cp_word_errors(meeting: Meeting, heard: Words) -> meeteval.wer.ErrorRate:
    said = [(turn.talker, turn.text) for turn in meeting.turns]
    return meeteval.wer.cp_word_error_rate(
        _by_talker(said), _by_talker(heard), reference_sort=False, hypothesis_sort=False
    )


def _by_talker(turns: Iterable[tuple[object, str]]) -> dict[str, str]:
    texts = defaultdict(list)
    for talker, text in turns:
        texts[str(talker)].append(normalize(text))
    return {talker: " ".join(own) for talker, own in texts.items()}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("speech", type=Path, help="a folder in LibriSpeech's layout, with four speakers or more")
    add("noise", type=Path, help="a folder of noises")
    add("--whisper", default="base", help=whisper.HELP)
    add("--meetings", type=int, default=2, help="of each kind")
    add("--kinds", nargs="+", choices=("seated", "walking"), default=("seated", "walking"))
    add("--turns", type=int, default=8, help="in each meeting")
    add("--mics", type=int, default=6)
    return parser


def make_meeting(options: argparse.Namespace, seed: int, *, walking: bool) -> Meeting:
    random = np.random.default_rng(seed)
    try:
        turns = plan_turns(find_utterances(options.speech), options.turns, random)
        if not all(turn.text for turn in turns):
            raise ValueError(f"Expected a transcript for every utterance in {options.speech}.")
        venue = Venue.simulated(options.mics, walking, random)
        return record(venue, turns, find_noise(options.noise), random)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    options = make_parser().parse_args(arguments)
    recognize = whisper.load_whisper(options.whisper)
    systems: dict[str, Callable[[Meeting], Words]] = {
        "one microphone, true turns": lambda m: at_microphone(m, recognize),
        "torchdiva, true turns": lambda m: behind_array(m, options.whisper, is_told=True),
        "torchdiva, finding the turns": lambda m: behind_array(m, options.whisper, is_told=False),
    }
    for kind in options.kinds:
        seeds = range(options.meetings)
        meetings = [make_meeting(options, seed, walking=kind == "walking") for seed in seeds]
        print(f"{kind}: {sum(m.mixture.shape[1] for m in meetings) / RATE:.0f} s of audio")
        for name, system in systems.items():
            each = [cp_word_errors(meeting, system(meeting)) for meeting in meetings]
            total = meeteval.wer.combine_error_rates(*each)
            rates = ", ".join(f"{100 * one.error_rate:.1f}" for one in each)
            summary = f"cpWER {100 * total.error_rate:5.1f} of {total.length} words"
            print(f"  {name:30} {summary} ({rates})", flush=True)


if __name__ == "__main__":
    main()

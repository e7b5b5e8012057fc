"""One entry of a turn file, whatever its format."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

Lines = list[tuple[int, str]]

# A time in seconds, with a decimal point or comma.
NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
# Diarisers pass the ends of the audio by up to so much. Kaldi allows the same.
OVERSHOOT_SECONDS = 0.5
NO_TALKER = "it names no talker"

_CLOCK = re.compile(r"-?(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")
_MAX_SECONDS = 1e9


@dataclass(frozen=True)
class Segment:
    """A turn as its file gives it. A `duration` of None lasts to the end of the recording.

    A diariser's labels begin anew in each recording, so a `scope` before them tells them apart.
    A segment whose file gave it an id has none. Where an id was made from a name, `talker_name`
    and `recording_name` keep that name.
    """

    name: str
    recording_id: str = ""
    talker: str = ""
    start: float = 0.0
    duration: float | None = None
    text: str | None = None
    problem: str | None = None
    scope: str = ""
    supervision: Any = field(default=None, compare=False)
    talker_name: str = field(default="", compare=False)
    recording_name: str = field(default="", compare=False)


def make_segment(
    recording: str, talker: str, start: float, end: float, words: str | None = None
) -> Segment:
    """A segment with an id of ours, which is fit for a file's name and for Kaldi's lists."""
    recording_name, talker_name = (
        re.sub(r"[\t\n\r]+", " ", x.strip()) for x in (recording, talker)
    )
    recording, talker = as_id(recording), as_id(talker)
    first, last = (f"{round(1000 * max(time, 0)):08}" for time in (start, end))
    in_one_folder = re.sub(r"[/\\]", "_", talker)
    name = re.sub(r'[<>:"|?*]', "_", f"{recording}-{in_one_folder}-{first}-{last}")
    return Segment(
        name,
        recording,
        talker,
        round(start, 6),
        round(end - start, 6),
        text=" ".join((words or "").split()) or None,
        problem=None if talker else NO_TALKER,
        scope=f"{recording}-",
        talker_name=talker_name,
        recording_name=recording_name,
    )


def scope_of(name: str, talker: str) -> str:
    """The scope of the segment with this id, if `make_segment` gave it that."""
    untimed = re.sub(r"\d{8,}-\d{8,}$", "", name)
    recording = untimed[: -len(f"-{talker}-")]
    is_ours = make_segment(recording, talker, 0, 0).name == f"{untimed}{0:08}-{0:08}"
    return f"{recording}-" if is_ours else ""


def malformed(where: str, expected: str) -> Segment:
    return Segment(where, problem=f"expected {expected}")


def as_id(name: str) -> str:
    """Lists and RTTM files separate their fields by spaces."""
    return "_".join(name.split())


def is_number(text: str) -> bool:
    return re.fullmatch(NUMBER, text) is not None


def parse_seconds(value: object) -> float:
    """From 4.25, "4,25", "4.25 s" or "00:00:04.250". Raises `ValueError` for anything else."""
    text = str(value).strip().replace(",", ".").removesuffix("s")
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, rest = map(float, clock.groups("0"))
        seconds = (3600 * hours + 60 * minutes + rest) * (-1 if text.startswith("-") else 1)
    else:
        seconds = float(text)
    if not math.isfinite(seconds) or abs(seconds) > _MAX_SECONDS:
        raise ValueError(f"{value} is no time")
    return seconds

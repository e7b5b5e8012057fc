"""A transcript as SegLST, as SubRip subtitles and as plain text."""

import json
import math
import textwrap
from collections.abc import Callable, Iterator

from torchdiva.adapters.transformers import Phrase
from torchdiva.transcription.transcript import Transcript

# The usual size of a subtitle, in characters and in lines.
_LINE_LENGTH, _LINES = 42, 2
# Players skip a subtitle of no length, which a recogniser's rough times can give.
_MIN_CUE_SECONDS = 0.3


def seglst(transcript: Transcript) -> str:
    """The list of segments that meeteval and the CHiME challenges score."""
    segments = [
        {
            "session_id": transcript.name,
            "speaker": utterance.talker,
            "start_time": round(utterance.start, 3),
            "end_time": round(utterance.end, 3),
            "words": utterance.text,
        }
        for utterance in transcript.utterances
    ]
    return json.dumps(segments, ensure_ascii=False, indent=2) + "\n"


def subtitles(transcript: Transcript) -> str:
    """Where talkers overlap, so do their subtitles."""
    cues = sorted(
        cue
        for utterance in transcript.utterances
        for phrase in utterance.phrases
        for cue in _cues(phrase, utterance.talker)
    )
    return "".join(
        f"{number}\n{_clock(start)} --> {_clock(max(end, start + _MIN_CUE_SECONDS))}\n{text}\n\n"
        for number, (start, end, text) in enumerate(cues, start=1)
    )


def plain_text(transcript: Transcript) -> str:
    return "".join(
        f"[{_clock(utterance.start).partition(',')[0]}] {utterance.talker}: {utterance.text}\n"
        for utterance in transcript.utterances
        if utterance.text
    )


FORMATS: dict[str, Callable[[Transcript], str]] = {
    ".json": seglst,
    ".srt": subtitles,
    ".txt": plain_text,
}


def _cues(phrase: Phrase, talker: str) -> Iterator[tuple[float, float, str]]:
    """A long phrase is shown in about equal parts, which share its time by their lengths."""
    room = max(_LINES * _LINE_LENGTH - len(f"{talker}: "), _LINE_LENGTH)
    parts = _wrap_evenly(phrase.text, room)
    start, pace = phrase.start, (phrase.end - phrase.start) / max(sum(map(len, parts)), 1)
    for part in parts:
        end = start + pace * len(part)
        yield start, end, "\n".join(_wrap_evenly(f"{talker}: {part}", _LINE_LENGTH, _LINES))
        start = end


def _wrap_evenly(text: str, width: int, most: int | None = None) -> list[str]:
    """As few lines as fit the `width`, or else the `most` allowed, and all about as long."""
    count = len(textwrap.wrap(text, width, break_on_hyphens=False))
    count = max(min(count, most or count), 1)
    # Only text without spaces, such as Chinese, is broken within a "word".
    is_unspaced = any(len(word) > _LINE_LENGTH for word in text.split())
    wrapper = textwrap.TextWrapper(
        max(math.ceil(len(text) / count), 1), break_long_words=is_unspaced, break_on_hyphens=False
    )
    while len(lines := wrapper.wrap(text)) > count:
        wrapper.width += 1
    return lines


def _clock(seconds: float) -> str:
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02},{milliseconds:03}"

"""A transcript as SegLST, as SubRip subtitles and as plain text."""

import json
from collections.abc import Callable

from torchdiva.transcription.cues import make_cues
from torchdiva.transcription.transcript import Transcript


def seglst(transcript: Transcript) -> str:
    """The list of segments that meeteval and the CHiME challenges score."""
    segments = [
        {
            "session_id": transcript.session or transcript.name,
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
        for cue in make_cues(phrase, utterance.talker)
    )
    return "".join(
        f"{number}\n{_clock(start)} --> {_clock(end)}\n{text}\n\n"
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


def _clock(seconds: float) -> str:
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02},{milliseconds:03}"

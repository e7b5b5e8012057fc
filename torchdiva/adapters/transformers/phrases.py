"""Words with their times, and how speech is cut and scaled for a recogniser."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor, nn

# A recogniser hears at most so many seconds at once. More is cheaper and gives it more context,
# but Whisper tends to leave out what comes near the end of its 30 s.
MAX_SECONDS = 25
# A cut is sought from here on. Earlier finds a clearer pause, and makes more pieces.
MIN_SECONDS = 12
# Longer than the closure of a stop consonant, and shorter than a breath.
PAUSE_SECONDS = 0.25
_FRAME_SECONDS = 0.01
# A peak outside this range is scaled into it for transcribing. Whisper's features depend on the
# level, and distant talkers are often recorded far below what it was trained on.
_PEAKS = (0.1, 1.0)


class Phrase(NamedTuple):
    """What was said from `start` to `end`, in seconds. Only Whisper tells the `language`."""

    start: float
    end: float
    text: str
    language: str | None = None

    def delayed(self, seconds: float) -> "Phrase":
        return self._replace(start=self.start + seconds, end=self.end + seconds)


def at_usual_level(voice: Tensor) -> Tensor:
    peak = voice.abs().max()
    return voice / peak * peak.clamp(*_PEAKS) if peak else voice


def split_at_pauses(voice: Tensor, rate: int) -> Iterator[slice]:
    """Consecutive pieces of a (time,) signal, each of at most `MAX_SECONDS`."""
    start, shortest, longest = 0, MIN_SECONDS * rate, MAX_SECONDS * rate
    pause, hop = round(PAUSE_SECONDS * rate), round(_FRAME_SECONDS * rate)
    while len(voice) - start > longest:
        # The last piece must not be a scrap, in which a recogniser would invent words.
        first, last = start + shortest, min(start + longest, len(voice) - shortest // 2)
        power = nn.functional.avg_pool1d(voice[None, first:last].square(), pause, hop)
        cut = first + int(power.argmin()) * hop + pause // 2
        yield slice(start, cut)
        start = cut
    yield slice(start, len(voice))

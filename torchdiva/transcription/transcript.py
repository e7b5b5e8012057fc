"""What was said in a recording."""

from dataclasses import dataclass, field, replace

from torchdiva.adapters.transformers import Phrase


@dataclass(frozen=True, kw_only=True)
class Utterance:
    """The words of one turn. All times are in seconds from the start of the recording.

    Attributes:
        talker: Who speaks, by the name that the turn file gives.
        start: When the turn begins.
        end: When it ends.
        phrases: What was said, in pieces with times of their own. `text` joins them.
    """

    talker: str
    start: float
    end: float
    phrases: list[Phrase]

    @property
    def text(self) -> str:
        return " ".join(phrase.text for phrase in self.phrases)


@dataclass(frozen=True, kw_only=True)
class Transcript:
    """The outcome for one recording.

    Attributes:
        name: The recording's id, or its path within the input folder without the suffix.
        session: What the turn file calls the recording, if that is not `name`.
        utterances: One for each turn that did not fail, by their starts, but none of a talker
            without words. If an enrolment or a pilot chose the talker, each is one phrase.
        errors: Why turns or files are missing. It is empty if the transcript is whole.
    """

    name: str
    session: str | None = None
    utterances: list[Utterance] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


def wordless_talkers(transcript: Transcript) -> set[str]:
    speakers = {utterance.talker for utterance in transcript.utterances if utterance.phrases}
    return {utterance.talker for utterance in transcript.utterances} - speakers


def split_into_phrases(transcript: Transcript) -> Transcript:
    """Each phrase as an utterance, for a talker whose turns are not known."""
    utterances = [
        replace(utterance, start=phrase.start, end=phrase.end, phrases=[phrase])
        for utterance in transcript.utterances
        for phrase in utterance.phrases
    ]
    return replace(transcript, utterances=utterances)

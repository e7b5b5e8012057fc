"""Giving each turn its recording, and listing the extracted turns for a recogniser."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from torchdiva.corpus.finding.arrays import session_of
from torchdiva.corpus.finding.channel_files import without_channel
from torchdiva.corpus.finding.joining import Joiner
from torchdiva.corpus.finding.kaldi import (
    TURN_TABLES,
    KaldiEntry,
    check_listable,
    data_folder,
    earlier_utterances,
    sortable,
)
from torchdiva.corpus.finding.lists import Outcome, Warn, by_output_id, output_ids
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.turn_files.segment import OVERSHOOT_SECONDS, Segment, as_id, scope_of
from torchdiva.io.digests import short_digest

# What pyannote writes for audio that has no name.
_NAMELESS = ("<NA>", "waveform")
_CUTS_NAME = "cuts.jsonl.gz"


@dataclass(frozen=True)
class Meeting:
    """A whole recording, and its turns as recordings that are stretches of it."""

    recording: InputRecording
    turns: list[InputRecording]


class TurnList:
    """A list whose `recordings` are turns. Each segment comes with the recordings it may be of."""

    def __init__(self, path: Path, matched: Iterable[tuple[Segment, list[InputRecording]]]) -> None:
        self.path, self._segments = path, list[Segment]()
        self.recordings: list[InputRecording] = []
        found = defaultdict(list)
        for segment, wholes in matched:
            self._segments.append(segment)
            if problem := _why_not(segment, wholes):
                self.recordings.append(InputRecording(segment.name, problem=problem))
            else:
                found[wholes[0]].append(_from_zero(segment))
        self.meetings = [_meeting(whole, segments) for whole, segments in found.items()]
        self.recordings += [turn for meeting in self.meetings for turn in meeting.turns]

    def claims(self, folder: Path) -> list[str]:
        if self._is_lhotse:
            return [_CUTS_NAME]
        check_listable(folder)
        has_text = any(segment.text is not None for segment in self._segments)
        return [*TURN_TABLES, *["text"] * has_text]

    def answer(self, outcome: Outcome, warn: Warn) -> dict[str, bytes]:
        folder, finished = outcome.folder, outcome.finished
        done = [segment for segment in self._segments if segment.name in finished]
        if self._is_lhotse:
            from torchdiva.corpus.finding.lhotse import cut_for, manifest

            paths = {s.name: output_ids(finished[s.name], folder)[s.name] for s in done}
            cuts = (cut_for(s.supervision, paths[s.name], finished[s.name]) for s in done)
            return manifest(_CUTS_NAME, cuts, outcome)
        utterances, others = earlier_utterances(outcome, warn), by_output_id(outcome.others)
        earlier = {key: others[utterance.output] for key, utterance in utterances.items()}
        recordings = {s.recording_id for s in self._segments if not s.problem}
        is_several = len(recordings) + len({r.recording for r in earlier.values()}) > 1
        scopes = {key: scope_of(key, report.talker or "") for key, report in earlier.items()}
        for key, scope in scopes.items():
            if scope and is_several:
                utterances[key] = utterances[key]._replace(talker=f"{scope}{earlier[key].talker}")
        for s in done:
            utterances[s.name] = KaldiEntry(s.scope * is_several + s.talker, s.text, s.name)
        if all(scopes.values()) and all(s.scope for s in done):  # Ids that the user gave are kept.
            utterances = sortable(utterances)
        return data_folder(utterances, self.claims(folder), outcome, warn)

    @property
    def _is_lhotse(self) -> bool:
        return any(segment.supervision for segment in self._segments)


def match_recordings(
    segments: list[Segment], wholes: list[InputRecording], joiner: Joiner, warn: Warn
) -> list[tuple[Segment, list[InputRecording]]]:
    """Each segment with the recordings that its name for one could mean."""
    known = _by_any_name(wholes)
    names = {segment.recording_id for segment in segments} - {""}
    matches = {
        name: joiner.sessions(known.get(_key(name)) or known.get(without_channel(_key(name)), []))
        for name in names
    }
    if len(names) == 1 and not any(matches.values()) and len(sole := joiner.sessions(wholes)) == 1:
        (name,) = names
        warn(f"taking the turns of {name} for those of {sole[0].name}, the only recording")
        matches[name] = sole

    def noting_absence(segment: Segment) -> Segment:
        if segment.problem or matches[segment.recording_id]:
            return segment
        absent = f"its recording {segment.recording_id} is not among the inputs"
        return replace(segment, problem=f"{absent}, like {wholes[0].name}")

    return [(noting_absence(s), matches.get(s.recording_id, [])) for s in segments]


def _by_any_name(wholes: list[InputRecording]) -> dict[str, list[InputRecording]]:
    """A turn file may leave out the folder and the array, or add the file's suffix."""
    exact, loose = defaultdict(list), defaultdict(list)
    for whole in wholes:
        name = _key(whole.name)
        exact[name].append(whole)
        stems = {part.rpartition("/")[2] for part in (name, session_of(name))}
        files = {_key(path.name) for path in whole.paths}
        for other in {session_of(name), *stems, *files, *_NAMELESS}:
            loose[other].append(whole)
    # Of "a b" and "a_b", the id a_b means the second.
    literal = {whole.name: [whole] for whole in wholes}
    return {**loose, **exact, **literal}


def _key(name: str) -> str:
    """macOS spells the accents in file names apart from their letters."""
    return as_id(unicodedata.normalize("NFC", name))


def _why_not(segment: Segment, wholes: list[InputRecording]) -> str | None:
    if segment.problem:
        return segment.problem
    if len(wholes) > 1:
        return f"its recording could be {wholes[0].origin} or {wholes[1].origin}; give only one"
    if segment.duration is not None and segment.duration <= 0:
        return f"its length is {segment.duration:g} s"
    if segment.start < -min(OVERSHOOT_SECONDS, segment.duration or OVERSHOOT_SECONDS):
        return f"it starts before the recording, at {segment.start:g} s"
    return None


def _from_zero(segment: Segment) -> Segment:
    if segment.start >= 0:
        return segment
    duration = segment.duration and round(segment.duration + segment.start, 6)
    return replace(segment, start=0.0, duration=duration)


def _meeting(whole: InputRecording, segments: list[Segment]) -> Meeting:
    segments = sorted(segments, key=lambda s: (s.start, s.talker, s.name))
    # Each turn is extracted in the light of the others, so it depends on all of them.
    activity = repr([(s.talker, s.start, s.duration) for s in segments])
    whole = replace(whole, turns_digest=short_digest(activity.encode()))
    talkers = tuple(dict.fromkeys(segment.talker for segment in segments))
    return Meeting(replace(whole, talkers=talkers), [_turn(whole, s) for s in segments])


def _turn(whole: InputRecording, segment: Segment) -> InputRecording:
    session = segment.recording_name or segment.recording_id
    return replace(
        whole,
        name=segment.name,
        start=segment.start,
        duration=segment.duration,
        meeting=whole.name,
        talker=segment.talker,
        session=whole.name if session in _NAMELESS else session,
        talker_name=segment.talker_name or segment.talker,
    )

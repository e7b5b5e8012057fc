"""Giving each turn its recording, and listing the extracted turns for a recogniser."""

import hashlib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from torchdiva.corpus.finding.channel_files import without_channel
from torchdiva.corpus.finding.kaldi import check_listable, write_table
from torchdiva.corpus.finding.lists import Warn, output_ids
from torchdiva.corpus.finding.recording import Recording
from torchdiva.corpus.finding.turn_files import Turn, read_turns
from torchdiva.corpus.report import Report

# What pyannote writes for audio that has no name.
_NAMELESS = ("<NA>", "waveform")
_CUTS_NAME = "cuts.jsonl.gz"


@dataclass(frozen=True)
class Meeting:
    """A whole recording, and its turns as recordings that are stretches of it."""

    recording: Recording
    turns: list[Recording]


class TurnList:
    """A list whose `recordings` are the turns that the file `path` marks in `wholes`."""

    def __init__(self, path: Path, wholes: list[Recording], warn: Warn) -> None:
        self.path, self._turns = path, read_turns(path, warn)
        self.recordings: list[Recording] = []
        known, found = _by_any_name(wholes), defaultdict(list)
        for turn in self._turns:
            name = _composed(turn.recording_id)
            matches = known.get(name) or known.get(without_channel(name))
            if problem := _why_not(turn, matches or [], wholes):
                self.recordings.append(Recording(turn.name, problem=problem))
            elif matches:
                found[matches[0]].append(turn)
        self.meetings = [_meeting(whole, turns) for whole, turns in found.items()]
        self.recordings += [turn for meeting in self.meetings for turn in meeting.turns]
        self.without_turns = [whole.name for whole in wholes if whole not in found]

    def claims(self, folder: Path) -> list[str]:
        if self._is_lhotse:
            return [_CUTS_NAME]
        check_listable(folder)
        has_text = any(turn.text is not None for turn in self._turns)
        return ["wav.scp", "utt2spk", "spk2utt", *["text"] * has_text]

    def answer(self, finished: Mapping[str, Report], folder: Path, warn: Warn) -> None:
        turns = [turn for turn in self._turns if turn.name in finished]
        paths = {t.name: output_ids(finished[t.name], folder)[t.name] for t in turns}
        if self._is_lhotse:
            from torchdiva.corpus.finding.lhotse import cut_for, write_entries

            cuts = (cut_for(t.supervision, paths[t.name], finished[t.name]) for t in turns)
            write_entries(folder / _CUTS_NAME, cuts)
            return
        is_several = len({turn.recording_id for turn in self._turns if not turn.problem}) > 1
        speakers = {t.name: (t.scope if is_several else "") + t.talker for t in turns}
        spoken = defaultdict(list)
        for name, speaker in speakers.items():
            spoken[speaker].append(name)
        tables: dict[str, Mapping[str, object]] = {
            "wav.scp": paths,
            "utt2spk": speakers,
            "spk2utt": {talker: " ".join(sorted(names)) for talker, names in spoken.items()},
            "text": {turn.name: turn.text for turn in turns if turn.text is not None},
        }
        for name in self.claims(folder):
            write_table(folder / name, tables[name])

    @property
    def _is_lhotse(self) -> bool:
        return any(turn.supervision for turn in self._turns)


def _by_any_name(wholes: list[Recording]) -> dict[str, list[Recording]]:
    """A turn file may leave out the folder, and the array of ES2002a.Array1 or S02_U01."""
    exact, loose = defaultdict(list), defaultdict(list)
    for whole in wholes:
        exact[_composed(whole.name)].append(whole)
        stem = _composed(whole.name).rpartition("/")[2]
        session = re.sub(r"[-._](array[0-9]*|u[0-9]+)$", "", stem, flags=re.IGNORECASE)
        for name in {stem, session, *_NAMELESS}:
            loose[name].append(whole)
    return {**loose, **exact}


def _composed(name: str) -> str:
    """macOS spells the accents in file names apart from their letters."""
    return unicodedata.normalize("NFC", name)


def _why_not(turn: Turn, matches: list[Recording], wholes: list[Recording]) -> str | None:
    if turn.problem:
        return turn.problem
    if not matches:
        return f"its recording {turn.recording_id} is not among the inputs, like {wholes[0].name}"
    if len(matches) > 1:
        return f"its recording could be {matches[0].origin} or {matches[1].origin}; give only one"
    if turn.start < 0:
        return f"it starts before the recording, at {turn.start:g} s"
    if turn.duration is not None and turn.duration <= 0:
        return f"its length is {turn.duration:g} s"
    return None


def _meeting(whole: Recording, turns: list[Turn]) -> Meeting:
    turns = sorted(turns, key=lambda turn: (turn.start, turn.talker, turn.name))
    # Each turn is extracted in the light of the others, so it depends on all of them.
    activity = repr([(turn.talker, turn.start, turn.duration) for turn in turns])
    whole = replace(whole, turns_digest=hashlib.sha256(activity.encode()).hexdigest()[:16])
    return Meeting(
        whole,
        [
            replace(whole, name=t.name, talker=t.talker, start=t.start, duration=t.duration)
            for t in turns
        ],
    )

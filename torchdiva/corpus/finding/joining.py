"""Joining files only if they hold the same sound, and then on the first device's clock."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from torchdiva._utils.checks import MAX_CHANNELS
from torchdiva.corpus.clocks.grouping import Membership, group_devices, group_tracks
from torchdiva.corpus.finding.arrays import numbered_together, sessions_by_name
from torchdiva.corpus.finding.channel_files import device_of
from torchdiva.corpus.finding.listening import Judge, Listener, Verdict
from torchdiva.corpus.finding.recording import InputRecording, Track
from torchdiva.io.audio.retiming import Clock

# A device may start so much before the first without a warning that this is cut.
_UNREMARKABLE_SECONDS = 0.1

Say = Callable[[str], None]


class Joiner:
    """It notes what it corrects, and warns of what it parts or leaves out.

    Without a `listener` it goes by the names alone.
    """

    def __init__(
        self, listener: Listener | None = None, note: Say = print, warn: Say = print
    ) -> None:
        self._listener, self._note, self._warn = listener, note, warn
        self._said = set[str]()

    def sessions(self, recordings: Iterable[InputRecording]) -> list[InputRecording]:
        """One recording for each meeting that several arrays recorded, and the rest as they are."""
        joined = []
        for name, arrays in sessions_by_name(recordings):
            if 1 < len(arrays) <= MAX_CHANNELS:
                joined += self._regroup(name, arrays, numbered_together(arrays), group_devices)
            else:
                joined += arrays
        return joined

    def channels(self, recording: InputRecording) -> list[InputRecording]:
        """A recording with a file for each channel, or the takes that those files really are."""
        if not 1 < len(recording.take_names) <= MAX_CHANNELS:
            return [recording]
        is_one_device = len(set(map(device_of, recording.paths))) == 1
        named = zip(recording.take_names, recording.paths, strict=True)
        takes = [InputRecording(name, (Track(path),)) for name, path in named]
        judge = partial(group_tracks, is_one_device=is_one_device)
        tracks = [(track,) for track in recording.tracks]
        found = self._regroup(recording.name, takes, tracks, judge)
        return (
            [replace(found[0], channels=_kept(recording, found[0]))] if len(found) == 1 else found
        )

    def save(self) -> None:
        """Keep what was heard for later runs. Only for the process that has locked the folder."""
        if self._listener:
            self._listener.save()

    def _regroup(
        self,
        name: str,
        parts: Sequence[InputRecording],
        tracks: Sequence[tuple[Track, ...]],
        judge: Judge,
    ) -> list[InputRecording]:
        """`tracks` are those of each part, with the numbers that they have in the whole."""
        verdict = self._listener.verdict(parts, judge) if self._listener else {}
        groups = _groups(len(parts), verdict)
        main = max(groups, key=len)
        found = []
        for group in groups:
            if len(group) == 1 < len(groups):
                found.append(parts[group[0]])
                continue
            used = [n for n in group if n not in verdict or _clock(verdict[n])]
            clocks = [pair for n in used for pair in _clocks(n, parts[n], verdict.get(n))]
            whole = InputRecording(
                name if group is main else parts[group[0]].name,
                tuple(track for n in used for track in tracks[n]),
                clocks=tuple(clocks),
                left_out=tuple(path for n in group if n not in used for path in parts[n].paths),
            )
            for n in (n for n in group if n in verdict):
                self._announce(whole.name, parts[n].name, parts[used[0]].name, verdict[n])
            found.append(whole)
        if len(found) > 1:
            names = f"{found[0].name} and {found[1].name}"
            names += f", with {len(found) - 2} more," * (len(found) > 2)
            self._say(self._warn, f"{names} do not hold the same sound, so they are not joined")
        return found

    def _announce(self, name: str, device: str, first: str, member: Membership | None) -> None:
        if member is None:
            self._say(self._warn, f"{name}: left out {device}, which holds only silence or noise")
        elif (clock := member.clock) is None:
            cause = f"no one offset and drift align it with {first}, which is used"
            self._say(self._warn, f"{name}: left out {device}, since {cause}")
        elif member.is_stray:
            self._say(self._warn, f"{name}: {device} holds other sound than the other channels")
        elif clock != Clock():
            self._say(self._note, f"{name}: aligned {device}, which {_describe(clock)}")
            if -clock.offset > _UNREMARKABLE_SECONDS:
                lost = f"the first {-clock.offset:.1f} s of {device} are not used"
                self._say(
                    self._warn, f"{name}: {lost}, since times count from the start of {first}"
                )

    def _say(self, say: Say, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            say(message)


def _groups(count: int, verdict: Verdict) -> list[list[int]]:
    """The parts of each recording. Those that could not be placed go with the first."""
    first = next((member.leader for member in verdict.values() if member), None)
    groups = defaultdict(list)
    for n in range(count):
        groups[member.leader if (member := verdict.get(n)) else first].append(n)
    return list(groups.values())


def _clock(member: Membership | None) -> Clock | None:
    return member.clock if member else None


def _clocks(n: int, part: InputRecording, member: Membership | None) -> list[tuple[Path, Clock]]:
    """Those of a part's files, which may have been aligned with each other before."""
    if not member or not member.clock or member.leader == n:
        return list(part.clocks)
    own = dict(part.clocks)
    return [(p, member.clock.then(own[p]) if p in own else member.clock) for p in part.paths]


def _kept(recording: InputRecording, checked: InputRecording) -> tuple[int, ...] | None:
    numbers = {number for track in checked.tracks for number in track.numbers or ()}
    return recording.channels and tuple(n for n in recording.channels if n in numbers)


def _describe(clock: Clock) -> str:
    start = f"started {abs(clock.offset):.4f} s {'late' if clock.offset > 0 else 'early'}"
    speed = f" and ran {abs(clock.drift) * 1e6:.1f} ppm {'fast' if clock.drift > 0 else 'slow'}"
    return start + speed * bool(clock.drift)

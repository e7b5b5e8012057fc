"""Sorting the files that their names would join into those that heard the same sound."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchdiva.corpus.clocks.matching import Match, are_in_step, match
from torchdiva.corpus.clocks.parameters import EVIDENCE, EXCERPTS, OFFSET
from torchdiva.corpus.clocks.sound import Sound
from torchdiva.io.audio.retiming import Clock


class Membership(NamedTuple):
    """A device's clock on the time of its group's `leader`. It has none if none fits.

    One that `is_stray` holds other sound, and is kept only for having the very same length.
    """

    leader: int
    clock: Clock | None
    is_stray: bool = False


def group_devices(
    sounds: Sequence[Sound], *, leeway: float = OFFSET.near_seconds
) -> list[Membership | None]:
    """A device that heard nothing but steady noise, and not the others', is in no group.

    The list is empty if that is so of all.
    """
    found: dict[int, Membership] = {}
    for leader in range(len(sounds)):
        if leader not in found:
            found |= _gather(leader, sounds, set(found), leeway)
    leaders = [member.leader for member in found.values()]
    members = [
        found[n] if leaders.count(found[n].leader) > 1 or _heard_something(sound) else None
        for n, sound in enumerate(sounds)
    ]
    return members if any(members) else []


def group_tracks(sounds: Sequence[Sound], *, is_one_device: bool) -> list[Membership | None]:
    """Channels may be far apart, and a dead or broken one stays with its recorder's others."""
    is_too_short = min(sound.seconds for sound in sounds) < EXCERPTS.min_seconds
    if is_too_short or (is_one_device and _are_one_recorder(sounds)):
        return []
    found = group_devices(sounds, leeway=OFFSET.far_seconds)
    sizes = Counter(member.leader for member in found if member)
    main = max(sizes, key=sizes.__getitem__, default=0)
    for n, member in enumerate(found):
        if member is None:
            found[n] = Membership(main, Clock())
        elif sizes[member.leader] == 1 < sizes[main] and sounds[n].seconds == sounds[main].seconds:
            found[n] = Membership(main, Clock(), is_stray=True)
    return found


def _are_one_recorder(sounds: Sequence[Sound]) -> bool:
    """A quick test, which a recorder with a dead channel or a long pause can fail."""
    if len({(sound.num_samples, sound.sample_rate) for sound in sounds}) > 1:
        return False
    agree = all(are_in_step(*pair, EXCERPTS.glance_seconds) for pair in pairwise(sounds))
    return agree or _take_turns(sounds)


def _take_turns(sounds: Sequence[Sound]) -> bool:
    """As the tracks of one conversation do, also without crosstalk. Unrelated takes overlap."""
    counts = np.sum([sound.is_active for sound in sounds], 0)
    return bool(np.sum(counts > 1) < EVIDENCE.at_once * np.sum(counts > 0))


def _gather(
    leader: int, sounds: Sequence[Sound], taken: set[int], leeway: float
) -> dict[int, Membership]:
    """Those who heard what the leader did, or what another of them did."""
    clocks: dict[int, Clock | None] = {leader: Clock()}
    aligned = [(leader, Clock())]
    for known, known_clock in aligned:
        for other in range(leader + 1, min(known + EVIDENCE.neighbours + 1, len(sounds))):
            if other in taken or clocks.get(other):
                continue
            is_same_sound, clock = _match(sounds[known], sounds[other], leeway)
            clock = clock and known_clock.then(clock)
            # What comes before the leader's start has no time, and most of it would be lost.
            if is_same_sound and not (clock and -clock.offset > sounds[other].seconds / 2):
                clocks[other] = clock
                aligned += [(other, clock)] if clock else []
    if len(aligned) == 1 < len(clocks):
        leader = max(clocks, key=lambda n: _merit(sounds[n], is_first=n == aligned[0][0]))
        clocks = dict.fromkeys(clocks) | {leader: Clock()}
    return {n: Membership(leader, clock) for n, clock in clocks.items()}


def _match(first: Sound, second: Sound, leeway: float) -> Match:
    """Onsets can mislead, as where each talker has a microphone and hardly reaches the other's."""
    found = match(first, second, leeway=leeway)
    is_judged = found.is_same_sound or min(first.seconds, second.seconds) < EXCERPTS.min_seconds
    return found if is_judged or not are_in_step(first, second) else Match(True, Clock())


def _merit(sound: Sound, *, is_first: bool) -> tuple[bool, float]:
    return sound.num_channels > 1, sound.active_seconds * (EVIDENCE.clearly_more if is_first else 1)


def _heard_something(sound: Sound) -> bool:
    return sound.active_seconds >= EVIDENCE.sound_seconds

"""Counting the talkers again by separation, which finds those whom the delays have missed.

The most crowded excerpts are separated, and their voices are matched with the talkers so far. One
mouth says one thing at a time, so a voice that is left over is someone else's if it speaks at once
with its host, the talker who was credited with it. The same separating vectors then tell the two
apart in all other excerpts, so each keeps their name.
"""

from dataclasses import dataclass
from itertools import permutations

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchdiva._utils import precision
from torchdiva.diarization.independence import Outputs, is_sure
from torchdiva.diarization.parameters import RECOUNTING, SEPARATION, TURNS
from torchdiva.diarization.separation import Excerpt
from torchdiva.diarization.spectra import Spectrogram
from torchdiva.diarization.timing import SEGMENT_FRAMES, frames
from torchdiva.functional.common.frames import around
from torchdiva.kernels.reference.cache import caching


@dataclass(frozen=True)
class _Voices:
    """Those of one `window`, with their separating vectors."""

    window: range
    filters: Tensor
    outputs: Outputs


def recount(
    spectrogram: Spectrogram,
    channels: tuple[int, ...],
    shares: Tensor,
    num_voices: int,
    num_talkers: int | None,
) -> Tensor:
    """The talkers' `shares`, (talker, frame), corrected, and with a row for each new one.

    Rows after `num_voices` that only make up `num_talkers` give way to the voices that are found.
    """
    if shares.shape[1] < frames(RECOUNTING.min_seconds):
        return shares
    known = num_voices if num_talkers else len(shares)
    recounter = _Recounter(spectrogram, channels, shares[:known].clone(), num_talkers)
    for window in recounter.most_crowded():
        with precision.full(spectrogram.device), caching(afresh=True):
            recounter.examine(window)
    return torch.cat([recounter.shares, shares[known:]])[:num_talkers]


class _Recounter:
    def __init__(
        self,
        spectrogram: Spectrogram,
        channels: tuple[int, ...],
        shares: Tensor,
        num_talkers: int | None,
    ) -> None:
        self.shares, self._num_talkers = shares, num_talkers
        self._spectrogram, self._channels = spectrogram, channels
        self._windows = spectrogram.windows_for(len(channels), RECOUNTING.excerpt_seconds)
        self._max_sources = min(len(channels), SEPARATION.max_sources)

    def most_crowded(self) -> list[range]:
        """The windows with the most speech, of those whose talkers could all be separated."""
        crowding = {}
        for window in self._windows if len(self.shares) else []:
            turns = _in_turn(self.shares[:, _frames(window)])
            if 0 < turns.any(1).sum() <= self._max_sources:
                crowding[window] = int(turns.sum())
        count = max(round(self.shares.shape[1] / frames(RECOUNTING.one_per_seconds)), 1)
        return sorted(crowding, key=crowding.__getitem__, reverse=True)[:count]

    def examine(self, window: range) -> None:
        before = self.shares[:, _frames(window)]
        heard = is_sure(before).any(1).nonzero()[:, 0].tolist()
        voices = self._find_voices(window, len(heard)) if heard else None
        if voices is None:
            return
        shares = voices.outputs.shares(voices.outputs.peaks())
        likeness = _centred(shares) @ _centred(before[heard]).T
        voice_of = _best_rows(likeness)
        names = dict(zip(voice_of, heard, strict=True))
        sure = is_sure(shares).float()
        at_once = (sure @ sure.T).fill_diagonal_(0) >= frames(RECOUNTING.at_once_seconds)

        known = len(self.shares)
        hosts: dict[int, int] = {}
        for voice in sorted(set(range(len(shares))) - set(names)):
            host = int(likeness[voice].argmax())
            is_other = at_once[voice, voice_of[host]] or self._lacks_talkers()
            if is_other and (name := self._name(voices, voice, set(names.values()))) is not None:
                names[voice], hosts[voice] = name, heard[host]

        index = self._windows.index(window)
        if len(self.shares) > known:
            windows = self._windows
        elif at_once.any() and _is_crosstalk(before):
            # Nobody is new, but the outputs show best who goes on under a louder voice.
            near = self._windows[max(index - 1, 0) : index + 2]
            windows = [other for other in near if _is_crosstalk(self.shares[:, _frames(other)])]
        else:
            windows = [window] if hosts else []
        for other in windows:
            self._revise(other, voices, names, hosts)

    def _lacks_talkers(self) -> bool:
        return len(self.shares) < (self._num_talkers or 0)

    def _find_voices(self, window: range, expected: int) -> _Voices | None:
        """None if there are fewer than `expected`, or only one."""
        if not (excerpt := self._excerpt(window)):
            return None
        spare = max((self._num_talkers or 0) - len(self.shares), 1)
        count = min(max(expected + spare, SEPARATION.min_sources), self._max_sources)
        filters, outputs = excerpt.find_voices(count, is_told=self._lacks_talkers())
        return _Voices(window, filters, outputs) if filters.shape[1] >= max(expected, 2) else None

    def _name(self, voices: _Voices, voice: int, taken: set[int]) -> int | None:
        """A talker who is known from elsewhere, or else a new one, unless the count forbids it."""
        for talker in sorted(set(range(len(self.shares))) - taken):
            if self._is_talker(voices, voice, talker):
                return talker
        if self._num_talkers and not self._lacks_talkers():
            return None
        self.shares = pad(self.shares, (0, 0, 0, 1))
        return len(self.shares) - 1

    def _is_talker(self, voices: _Voices, voice: int, talker: int) -> bool:
        """Whether they come out of that filter only. A stranger comes out of all of them."""
        is_alone = is_sure(self.shares[talker]) & (_in_turn(self.shares).sum(0) == 1)
        window = max(self._windows, key=lambda window: int(is_alone[_frames(window)].sum()))
        if not (is_alone.any() and (excerpt := self._excerpt(window))):
            return False
        sure = is_sure(excerpt.listen(voices.filters).presence / voices.outputs.peaks())
        is_only = sure[voice] & (sure.sum(0) == 1)
        return bool(is_only[is_alone[_frames(window)]].float().mean() > 0.5)

    def _revise(
        self, window: range, voices: _Voices, names: dict[int, int], hosts: dict[int, int]
    ) -> None:
        """The filters know no other talkers, so nothing changes while one of those speaks."""
        shares, outputs = self.shares[:, _frames(window)], voices.outputs
        if window != voices.window:
            speaks = is_sure(shares[list(names.values())]).any()
            if not (speaks and (excerpt := self._excerpt(window))):
                return
            outputs = excerpt.listen(voices.filters)
        others = [talker for talker in range(len(shares)) if talker not in names.values()]
        heard = outputs.shares(voices.outputs.peaks()) * ~_in_turn(shares[others]).any(0)
        for voice, host in hosts.items():
            shares[host] *= ~_in_turn(heard[voice])
        for voice, name in names.items():
            shares[name] = shares[name].maximum(heard[voice])

    def _excerpt(self, window: range) -> Excerpt | None:
        """None if a channel is off for long, since a filter needs them all."""
        spectra = self._spectrogram.dense(window, self._channels)
        muted = 1 - spectra.working().all(0).float().mean()
        return Excerpt.of(spectra) if muted <= RECOUNTING.max_muted else None


def _in_turn(shares: Tensor) -> Tensor:
    return around(is_sure(shares), frames(TURNS.max_pause_seconds / 2)).any(-1)


def _is_crosstalk(shares: Tensor) -> bool:
    """Those who take turns are left to the mixture model, since FastDIVA often mixes them."""
    count = _in_turn(shares).sum(0)
    return bool((count > 1).sum() > RECOUNTING.crosstalk_share * (count > 0).sum())


def _best_rows(scores: Tensor) -> tuple[int, ...]:
    """A different one for each column. There are so few that all choices can be tried."""
    choices = permutations(range(len(scores)), scores.shape[1])
    return max(choices, key=lambda rows: float(scores[list(rows)].trace()))


def _centred(shares: Tensor) -> Tensor:
    return normalize(shares - shares.mean(1, keepdim=True), dim=1)


def _frames(window: range) -> slice:
    return slice(window.start * SEGMENT_FRAMES, window.stop * SEGMENT_FRAMES)

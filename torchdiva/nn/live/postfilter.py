"""The network that weighs a stream's talker and rest, in each bin of the frames that are new."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchdiva.functional.common.algebra import FAINT, divide, squared
from torchdiva.functional.common.bands import Bands
from torchdiva.functional.live.tracking import Split
from torchdiva.nn.live.tracker import GOALS
from torchdiva.source_models.corrections import modulate, summarize

# 40 dB below a bin's mean power. Finer detail is noise to the network.
_FLOOR = 1e-4
# Five from each of two `summarize`, and the band's share of the spectrum.
_FEATURES = 11
# It looks so many frames ahead, as far as they have arrived.
_AHEAD = 2
# What each band tells the recurrence over the whole frame, and hears from it.
_SHARED = 4
# Untrained, it keeps the talker and drops the rest by these log odds.
_ODDS = 2.0
# The recurrence over whole frames has the most weights, and could learn the scenes by heart.
_DROPOUT = 0.1

Cells = tuple[Tensor, Tensor]


class Recurrence(NamedTuple):
    """The states of the two LSTMs."""

    whole: Cells | None = None
    each: Cells | None = None


class Postfilter(nn.Module):
    """A causal network that gives the talker and the rest a gain each.

    A beamformer that has heard little, or whose talker has just moved, leaves some of the talker in
    the rest. So the network may take from both. It sees only powers at the reference microphone,
    and suits any array.

    Args:
        bands: It works on so many mel-like bands.
        width: Its features for each band and frame.
        memory: Those of the recurrence over whole frames.
        gain_floor: The least gain of the talker.
    """

    def __init__(
        self, *, bands: int = 40, width: int = 32, memory: int = 96, gain_floor: float = 0.05
    ) -> None:
        super().__init__()
        self.bands, self.width, self.memory, self.gain_floor = bands, width, memory, gain_floor
        self.entry = nn.Linear(3 * 2 * _FEATURES, width)
        self.position = nn.Parameter(0.1 * torch.randn(bands, width))
        self.goals = nn.Parameter(0.1 * torch.randn(len(GOALS), width))
        self.to_whole = nn.Linear(width, _SHARED)
        self.whole = nn.LSTM(bands * _SHARED, memory, batch_first=True)
        self.from_whole = nn.Linear(memory, bands * _SHARED + width)
        self.to_each = nn.Linear(_SHARED, width)
        self.norm = nn.LayerNorm(width)
        self.each = nn.LSTM(width, width)
        self.nearby = nn.Linear(3 * width, width)
        self.exit = nn.Linear(width, 6)
        nn.init.zeros_(self.exit.weight)
        nn.init.zeros_(self.exit.bias)

    def forward(
        self, split: Split, goal: Tensor, shift: Tensor, state: Recurrence | None = None
    ) -> tuple[Tensor, Recurrence]:
        """The output, (batch, freq, frame), and the state to go on with.

        `goal` is each item's index in `GOALS`. Its frames arrive `shift` at a time.
        """
        scale = split.level + FAINT * split.level.amax(1, keepdim=True)
        scale = scale.clamp_min(torch.finfo(scale.dtype).tiny)
        talker, rest, late = (divide(x, scale) for x in split[:3])
        bands = Bands(self.bands, scale)
        summary, one, other = summarize(bands.shares, squared(talker), squared(rest), _FLOOR)
        room, _, _ = summarize(bands.shares, squared(talker + rest), squared(late), _FLOOR)
        spectrum = bands.gather((scale / scale.amax(1, keepdim=True)).square())
        spectrum = (spectrum / spectrum.mean(1, keepdim=True) + _FLOOR**2).log()
        logs = torch.cat([summary[:, :4], room[:, :4], spectrum[:, None]], 1) / 3 + 0.7
        features = torch.cat([logs, summary[:, 4:] * 4 - 2, room[:, 4:] * 4 - 2], 1)

        features = features.to(self.position.dtype)
        terms, state = self._network(features, goal, shift, state or Recurrence())
        for_talker, for_rest = (
            modulate(one, other, bands.triangles, summary, each.contiguous())
            for each in terms.to(scale.dtype).chunk(2, 1)
        )
        kept = self.gain_floor + (1 - self.gain_floor) * (for_talker + _ODDS).sigmoid()
        return kept * split.talker + (for_rest - _ODDS).sigmoid() * split.rest, state

    def extra_repr(self) -> str:
        return f"gain_floor={self.gain_floor}"

    def _network(
        self, features: Tensor, goal: Tensor, shift: Tensor, state: Recurrence
    ) -> tuple[Tensor, Recurrence]:
        """From and to (batch, feature, band, frame), by way of (frame, batch, band, feature)."""
        features = features.permute(3, 0, 2, 1)
        features = torch.cat([features, _ahead(features, shift)], -1)
        hidden = self.entry(_with_neighbours(features)) + (self.position + self.goals[goal, None])

        whole = self.to_whole(hidden.relu()).flatten(2).transpose(0, 1)
        whole, of_whole = self.whole(whole, state.whole)
        # A stream has no gradient, and must not turn random inside a module that trains.
        whole = functional.dropout(whole, _DROPOUT, self.training and torch.is_grad_enabled())
        told = self.from_whole(whole).transpose(0, 1)
        for_each = told[..., self.width :].unflatten(-1, (self.bands, _SHARED))
        hidden = hidden + self.to_each(for_each) + told[:, :, None, : self.width]

        each, of_each = self.each(self.norm(hidden).relu().flatten(1, 2), state.each)
        hidden = hidden + self.nearby(_with_neighbours(each.view_as(hidden)))
        return self.exit(hidden.relu()).permute(1, 3, 2, 0), Recurrence(of_whole, of_each)


def _ahead(features: Tensor, shift: Tensor) -> Tensor:
    """Each frame's features from a little later, but not from after the update that brings it."""
    frames = torch.arange(len(features), device=features.device)[:, None]
    later = torch.minimum(frames + _AHEAD, (frames // shift + 1) * shift - 1)
    return features[later.clamp_max(len(features) - 1), torch.arange(len(shift))]


def _with_neighbours(x: Tensor) -> Tensor:
    """Each band's features between those of the bands below and above it."""
    padded = functional.pad(x, (0, 0, 1, 1))
    return torch.cat([padded[..., :-2, :], x, padded[..., 2:, :]], -1)

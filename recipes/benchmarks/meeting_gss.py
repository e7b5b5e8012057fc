"""Guided source separation (Boeddeker et al., 2018), the usual front end for meetings.

After WPE, each turn is taken with its context. A mixture of complex angular central Gaussians, one
for each talker and one for noise, is fitted in every bin, with a talker's weight held at zero
where they do not speak. The wanted talker's posterior then steers an MVDR beamformer.
"""

import torch
from torch import Tensor

from recipes.benchmarks import methods
from recipes.benchmarks.meeting_scenes import Meeting
from torchdiva.nn.stft import STFT
from torchdiva.training.rooms import RATE

CONTEXT_SECONDS, ITERATIONS = 8, 10
TINY, LOADING = 1e-10, 1e-5


def separate(meeting: Meeting) -> Tensor:
    """Each talker's track, (talker, time), which is silent outside their turns."""
    stft, activity = STFT.near(0.016 * RATE), meeting.activity()
    drier, tracks = methods.nara_wpe(meeting.mixture), torch.zeros(activity.shape)
    for turn in meeting.turns:
        first = max(turn.start - CONTEXT_SECONDS * RATE, 0)
        around = slice(first, turn.stop + CONTEXT_SECONDS * RATE)
        own = slice(turn.start - first, turn.stop - first)
        rows = torch.cat([activity[:, around], torch.zeros_like(activity[:1, around])])
        rows[-1, own] = True
        flags = stft.flag_frames(rows, None)
        speaking, inside = flags[:-1], flags[-1]
        others = speaking.any(1) & (torch.arange(len(speaking)) != turn.talker)
        allowed = torch.cat([speaking[turn.talker, None], speaking[others], inside[None] | True])

        spec = stft(drier[:, around]).transpose(0, 1)
        presence = _posteriors(spec, allowed)[:, 0]
        beam = _mvdr(spec[..., inside], presence[:, inside])
        voice = stft.inverse((beam.mH @ spec).transpose(0, 1), rows.shape[1])
        tracks[turn.talker, turn.start : turn.stop] = voice[0, own]
    return tracks


def _posteriors(spec: Tensor, allowed: Tensor) -> Tensor:
    """(freq, class, frame), from (freq, channel, frame). The last step ignores `allowed`."""
    directions = (spec / spec.norm(dim=1, keepdim=True).clamp_min(TINY))[:, None]
    channels, identity = spec.shape[1], torch.eye(spec.shape[1])
    posteriors = (allowed / allowed.sum(0)).expand(len(spec), -1, -1)
    distances = torch.ones_like(posteriors)
    for step in range(ITERATIONS + 1):
        weights = posteriors / distances
        weights = weights / weights.sum(-1, keepdim=True).clamp_min(TINY)
        shapes = (weights[:, :, None] * directions) @ directions.mH + LOADING * identity
        factors = torch.linalg.cholesky(shapes)
        white = torch.view_as_real(factors.inverse() @ directions)
        distances = white.square().sum(2).sum(-1).clamp_min(TINY)
        volumes = 2 * factors.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
        scores = (posteriors.mean(-1, keepdim=True) + TINY).log() - volumes
        scores = scores - channels * distances.log()
        if step < ITERATIONS:
            scores = scores.masked_fill(~allowed, -torch.inf)
        posteriors = scores.softmax(1)
    return posteriors


def _mvdr(spec: Tensor, presence: Tensor) -> Tensor:
    """Souden's filter for microphone 0, (freq, channel, 1)."""
    x, presence = spec.to(torch.complex128), presence[:, None]
    talker, rest = ((share * x) @ x.mH for share in (presence, 1 - presence))
    floor = 1e-7 * _trace(rest) + TINY**2
    ratio = torch.linalg.solve(rest + floor * torch.eye(x.shape[1]), talker)
    return (ratio[..., :1] / (_trace(ratio) + TINY)).to(spec.dtype)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)[:, None, None]

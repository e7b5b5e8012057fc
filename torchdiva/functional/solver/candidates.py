"""Choosing whom to extract, by comparing two candidates.

The iterations converge to whichever source dominates their start, which may be music or the
quieter of two talkers. So a second run starts from all that the first one leaves. The first may
also have stuck on a mix of both, so it starts again from all that the second leaves. The rule is
then that the candidate with the louder speech at the reference microphone wins.

That search is a choice, and has no gradient. Its own derivative is chaotic: a change of 10⁻⁶ in the
input can alter it many times over. Only the winner's last iterations are differentiated.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdiva.functional.common.context import Context, Reference, describe
from torchdiva.functional.common.images import image_at
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.postprocessing import wiener
from torchdiva.functional.solver import schemes
from torchdiva.functional.solver.parameters import CANDIDATES
from torchdiva.kernels import ops


def applies(settings: SolverSettings) -> bool:
    """For a call without a mask or a start of its own."""
    is_enough = settings.num_iterations >= CANDIDATES.min_iterations
    return settings.compares_candidates and settings.num_sources == 1 and is_enough


def solve(
    mixture: Mixture, reference: Reference, w: Tensor, settings: SolverSettings
) -> schemes.Result:
    counts = [round(share * settings.num_iterations) for share in CANDIDATES.shares]
    winner, on_search = search(mixture, reference, w, counts, settings)
    last = replace(settings, num_iterations=settings.num_iterations - sum(counts))
    # Detached as well, since forward-mode autograd does not heed `no_grad`.
    w, on_winner = schemes.solve(mixture, reference, None, winner.detach(), last)
    return w, on_search + on_winner


@torch.no_grad()
def search(
    mixture: Mixture, reference: Reference, w: Tensor, counts: list[int], settings: SolverSettings
) -> schemes.Result:
    """The better candidate, after so many iterations on the first, the second and the first."""

    def run(start: Tensor, iterations: int) -> schemes.Result:
        return schemes.solve(
            mixture, reference, None, start, replace(settings, num_iterations=iterations)
        )

    w, on_first = run(w, counts[0])
    second, on_second = run(rest_of(mixture, reference, w), counts[1])
    w, on_restart = run(rest_of(mixture, reference, second), counts[2])
    w = choose(mixture, reference, w, second, settings, CANDIDATES.margin)
    return w, on_first + on_second + on_restart


def choose(
    mixture: Mixture,
    reference: Reference,
    first: Tensor,
    second: Tensor,
    settings: SolverSettings,
    margin: float,
) -> Tensor:
    """For each item, the first candidate, unless the second's speech is louder by this factor."""
    powers = _judge(mixture, reference, torch.cat([first, second], 1), settings)
    second_wins = powers[:, 1] > margin * powers[:, 0]
    if ops.is_surely_none(second_wins):
        return first
    return torch.where(second_wins[:, None, None, None, None], second, first)


def rest_of(mixture: Mixture, reference: Reference, w: Tensor) -> Tensor:
    """The vector that gives the reference microphone without the output of w."""
    return reference.unit - image_at(reference.unit, w, mixture.covariance)


def speech_power(presence: Tensor, source: Tensor, context: Context) -> Tensor:
    """Of each output once it is masked by its presence, as (batch, source)."""
    masked = torch.mul(presence, source, out=ops.spare(source, presence)).mul_(presence)
    return (context.spectrum * masked.sum(-1, keepdim=True)).sum((2, 3))


def _judge(mixture: Mixture, reference: Reference, w: Tensor, settings: SolverSettings) -> Tensor:
    """The `speech_power` of each candidate, above the bass and where it is surely speech.

    A model is only half sure of music that it has never heard, and half of a loud drum outweighs
    all of a talker. Of a bass line it can be quite sure, since that has the pitch of a voice.
    """
    context = describe(mixture, reference, w)
    source, rest = context.split()
    mask = wiener.model_mask(settings.source_model, context, source, rest)
    lowest = settings.tuning.bins(CANDIDATES.bass_hertz) - 1
    lowest = min(lowest, int(CANDIDATES.bass_share * source.shape[2]))
    mask, source, spectrum = (one[:, :, lowest:] for one in (mask, source, context.spectrum))
    return speech_power(mask**CANDIDATES.strictness, source, replace(context, spectrum=spectrum))

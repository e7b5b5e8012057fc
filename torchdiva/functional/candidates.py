"""Choosing whom to extract, by comparing two candidates.

The iterations converge to whichever source dominates their start, which may be music or the
quieter of two talkers. So a second run starts from all that the first one leaves. The rule is then
that the candidate with the louder speech at the reference microphone wins.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdiva.functional import schemes, wiener
from torchdiva.functional.context import Reference, describe
from torchdiva.functional.images import image_at
from torchdiva.functional.settings import SolverSettings
from torchdiva.functional.statistics import Mixture

# The shares of the iterations that each candidate gets. The winner then takes the others.
SHARES = (0.4, 0.3)
# With fewer, neither would get far enough to be judged.
MIN_ITERATIONS = 7
# A bin's loudness is its power raised to this. By power alone, the lowest bins would decide.
COMPRESSION = 0.5
# The second wins only by this factor, or rounding would decide when both hold the same talker.
MARGIN = 1.02


def applies(settings: SolverSettings) -> bool:
    """For a call without a mask or a start of its own."""
    is_enough = settings.num_iterations >= MIN_ITERATIONS
    return settings.compares_candidates and settings.num_sources == 1 and is_enough


def solve(
    mixture: Mixture, reference: Reference, w: Tensor, settings: SolverSettings
) -> schemes.Result:
    def run(start: Tensor, iterations: int) -> schemes.Result:
        return schemes.solve(
            mixture, reference, None, start, replace(settings, num_iterations=iterations)
        )

    counts = [round(share * settings.num_iterations) for share in SHARES]
    first, on_first = run(w, counts[0])
    second, on_second = run(rest_of(mixture, reference, first), counts[1])
    with torch.no_grad():
        both = torch.cat([first, second], 1)
        of_first, of_second = speech_loudness(mixture, reference, both, settings).chunk(2, 1)
    winner = torch.where((of_second > MARGIN * of_first)[..., None, None, None], second, first)
    w, on_winner = run(winner, settings.num_iterations - sum(counts))
    return w, on_first + on_second + on_winner


def rest_of(mixture: Mixture, reference: Reference, w: Tensor) -> Tensor:
    """The vector that gives the reference microphone without the output of w."""
    microphone = mixture.normalize(reference.microphone)
    return microphone - image_at(microphone, w, mixture.covariance)


def speech_loudness(
    mixture: Mixture, reference: Reference, w: Tensor, settings: SolverSettings
) -> Tensor:
    """Of what the source model takes for a talker in each output, as (batch, source)."""
    context = describe(mixture, reference, w)
    presence = wiener.model_presence(settings.source_model, context)
    assert presence is not None
    source, rest = context.split()
    power = (presence(source, rest)[0] * source).sum(-1, keepdim=True)
    return (context.spectrum.pow(COMPRESSION) * power).sum((2, 3))

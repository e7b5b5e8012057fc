"""Two talkers who take turns, and overlap in the middle."""

from functools import cache

import torch

from tests.support.scenes import RATE, SAMPLES, talker_in_noise
from tests.support.signals import noise

FIRST, BOTH, SECOND = slice(0, 5 * RATE), slice(5 * RATE, 7 * RATE), slice(7 * RATE, 12 * RATE)


def heard(speech, seed):
    """At four microphones, through short responses."""
    responses = noise(4, 1, 24, dtype=torch.float32, seed=seed) * torch.logspace(-2, 0, 24)
    responses = responses / responses.norm(dim=-1, keepdim=True)
    return torch.conv1d(torch.nn.functional.pad(speech, (23, 0))[None], responses)


@cache
def interview():
    """The mixture, and both talkers at its microphones. The second is 6 dB quieter."""
    speech, pad = talker_in_noise()[1], torch.nn.functional.pad
    first = heard(pad(speech, (0, 5 * RATE)), 1)
    second = heard(pad(speech.flip(0), (5 * RATE, 0)), 2) / 2
    hiss = 0.05 * speech.std() * noise(4, SAMPLES + 5 * RATE, dtype=torch.float32)
    return first + second + hiss, first, second


def level(found, wanted):
    """In decibels: how much of `wanted` is in `found`."""
    return 20 * (found @ wanted / wanted.square().sum()).abs().log10()

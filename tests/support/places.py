"""Two talkers at three microphones, of whom a clip or a pilot is to choose the quieter."""

from functools import cache

import torch

from tests.support.scenes import sdr
from tests.support.signals import noise
from tests.support.spoken import RATE, at_array, sentence
from torchdiva import FrontEnd, Pilot

SAMPLES = 36000


def voice(number):
    clip = sentence(number)[:SAMPLES]
    return clip / clip.std() / 20


@cache
def scene(wanted=0, rival=1):
    """The wanted talker is 6 dB below the rival."""
    return at_array(voice(wanted), 2) + 2 * at_array(voice(rival), -1, seed=1)


def enrollment():
    return at_array(voice(2)[:RATE], 2, seed=2)


def random_pilot(channels=3, **options):
    pilot = Pilot(channels, **options)
    pilot.weights.data = noise(*pilot.weights.shape, dtype=torch.float32)
    return pilot


def aimed_pilot():
    """As if it had learnt the wanted place and the rival's."""
    pilot = Pilot(3)
    phases = torch.arange(3)[:, None] * torch.linspace(0, torch.pi, pilot.num_knots)
    lags = phases - phases[:, None]
    matrices = torch.exp(2j * lags) - torch.exp(-1j * lags)
    pilot.weights.data = 2 * (matrices.real + matrices.imag)
    return pilot


def save_tuned(path, **options):
    FrontEnd.pretrained(pilot=aimed_pilot(), **options).save(path)


def score(output, wanted=0):
    return sdr(output[0], voice(wanted))

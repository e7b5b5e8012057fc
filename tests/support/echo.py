"""A device that plays into a small room, and hears itself and a talker."""

import scipy.signal
import torch

from tests.support.signals import noise, uniform

RATE = 4000


def sound(seconds, seed, rate=RATE):
    """Noise that swells and fades ten times a second."""
    envelope = uniform(round(10 * seconds), seed=seed + 100).repeat_interleave(rate // 10) ** 2
    return envelope * noise(len(envelope), dtype=torch.float32, seed=seed)


def in_room(signal, seed, mics=3, rate=RATE):
    """(mics, time): a direct sound after a few milliseconds, and a tail 10 dB below it."""
    decay = torch.exp(-torch.arange(rate // 4) / (0.03 * rate))
    responses = 0.3 * noise(mics, len(decay), dtype=torch.float32, seed=seed) * decay / decay.norm()
    responses[range(mics), [(seed + mic) % 5 for mic in range(mics)]] = 1
    responses = torch.nn.functional.pad(responses, (rate // 200, 0))
    heard = scipy.signal.fftconvolve(signal[None].numpy(), responses.numpy(), axes=1)
    return torch.from_numpy(heard[:, : len(signal)].copy())


def hiss(like, level=3e-3, seed=50):
    return level * noise(*like.shape, dtype=like.dtype, seed=seed)


def decibels(loud, quiet, start=0.0, stop=None, rate=RATE):
    """By how much one is louder than the other, between two times in seconds."""
    part = slice(round(start * rate), stop and round(stop * rate))
    return 20 * (loud[..., part].double().norm() / quiet[..., part].double().norm()).log10().item()

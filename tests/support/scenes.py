"""Real speech in small simulated rooms, at a low rate so that the tests are quick."""

from functools import cache

import numpy as np
import torch
from scipy.signal import butter, fftconvolve, resample_poly, sosfilt

from torchdiva.demo.comparison import sdr
from torchdiva.demo.scene import load_speech, make_scene

__all__ = ["RATE", "distant_talker", "sdr", "talker_in_noise"]

RATE = 4000
SAMPLES = 7 * RATE


@cache
def talker_in_noise():
    """The (microphone, time) mixture, and the talker as microphone 0 hears them."""
    scene = make_scene()
    parts = (resample_poly(x, RATE, 16000, axis=-1) for x in (scene.mixture, scene.talker))
    # The clips have thumps below the voice, which nothing could tell from a rumble.
    parts = (sosfilt(butter(4, 60, "high", fs=RATE, output="sos"), x) for x in parts)
    return tuple(torch.from_numpy(x[..., :SAMPLES]).float() for x in parts)


@cache
def distant_talker():
    """Four microphones in a room with an RT60 of 0.7 s, and the dry speech."""
    dry, random = resample_poly(load_speech(), RATE, 16000)[:SAMPLES], np.random.default_rng(0)
    seconds = np.arange(RATE // 2) / RATE
    responses = 0.1 * random.normal(size=(4, len(seconds))) * 1e-3 ** (seconds / 0.7)
    responses[:, 0] = 1
    heard = fftconvolve(dry[None], responses, axes=1)[:, :SAMPLES]
    heard += 0.003 * heard.std() * random.normal(size=heard.shape)
    return torch.from_numpy(heard).float(), torch.from_numpy(dry).float()

"""The probability of speech in each frame, and the stretches that may hold some."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchdiva._utils import precision
from torchdiva.io.audio.resampling import Resampler
from torchdiva.voice_activity import silero
from torchdiva.voice_activity.parameters import DETECTION

FRAME_SECONDS = silero.HOP / silero.SAMPLE_RATE
# So many windows are heard together, which bounds the memory.
_BATCH = 16


class Stretch(NamedTuple):
    """Samples that may hold speech, and the probability of their clearest syllable."""

    span: slice
    probability: float


def find_speech(voice: Tensor, sample_rate: int) -> list[Stretch]:
    """All in a (time,) signal that may be speech. The caller judges by each one's probability."""
    if not len(voice):
        return []
    probability = speech_probability(voice, sample_rate)[None]
    reach, margin = _frames(DETECTION.syllable_seconds / 2), _frames(DETECTION.margin_seconds)
    syllables = avg_pool1d(probability, 2 * reach + 1, 1, reach)
    is_near = max_pool1d(syllables, 2 * margin + 1, 1, margin)[0] > DETECTION.min_probability
    edges = pad(is_near, (1, 1)).diff().nonzero().view(-1, 2).tolist()
    hop = FRAME_SECONDS * sample_rate
    return [
        Stretch(
            slice(round(first * hop), min(round(last * hop), len(voice))),
            float(syllables[0, first:last].max()),
        )
        for first, last in edges
    ]


@torch.no_grad()
def speech_probability(voice: Tensor, sample_rate: int) -> Tensor:
    """From (time,), at any level, to (frame,) on the CPU. A frame lasts `FRAME_SECONDS`."""
    with precision.full(torch.device("cpu")):
        voice = _resampled(voice.cpu().float(), sample_rate)
        frames = pad(voice, (0, -len(voice) % silero.HOP)).view(-1, silero.HOP)
        # Windows overlap by half, and each counts most at its centre.
        size = min(_frames(DETECTION.window_seconds), len(frames))
        last = len(frames) - size
        starts = torch.tensor([*range(0, last, size // 2 + 1), last])
        taper = torch.hann_window(size + 2, periodic=False)[1:-1].to(voice)
        total, weight = voice.new_zeros(2, len(frames))
        for batch in starts.split(_BATCH):
            places = batch[:, None] + torch.arange(size)
            heard = _listen(frames[places].flatten(1))
            total.index_add_(0, places.flatten(), (heard * taper).flatten())
            weight.index_add_(0, places.flatten(), taper.repeat(len(batch)))
        return total / weight


def _listen(windows: Tensor) -> Tensor:
    """From (batch, time) to (batch, frame).

    The network takes any new sound for a voice at first. So it hears each window twice, and only
    the second time counts.
    """
    network, centred = silero.pretrained(), windows - windows.mean(1, keepdim=True)
    level = centred.std(1, keepdim=True).clamp_min(torch.finfo(windows.dtype).tiny)
    features = network.encode(centred / level * 10 ** (DETECTION.level_db / 20))
    return network.decode(features.repeat(1, 2, 1))[:, features.shape[1] :]


def _resampled(voice: Tensor, sample_rate: int) -> Tensor:
    if sample_rate == silero.SAMPLE_RATE:
        return voice
    resampler = Resampler(sample_rate, silero.SAMPLE_RATE, len(voice))
    return resampler.read(lambda start, stop: voice[None, start:stop], 0, resampler.num_samples)[0]


def _frames(seconds: float) -> int:
    return round(seconds / FRAME_SECONDS)

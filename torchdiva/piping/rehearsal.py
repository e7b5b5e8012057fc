"""Running a stream through all that it may meet, so that no kernel compiles in the middle."""

import torch
from torch import Tensor

from torchdiva.nn.streaming import StreamingFrontEnd

# Longer than the stream's window.
_SECONDS = 5


def rehearse(stream: StreamingFrontEnd, rate: int, microphones: int, played: int) -> None:
    """The stream is then as new. Raises unless it gives one signal."""
    voice = torch.cat([stream(_troubled_sound(rate, microphones, played)), stream.flush()], -1)
    if (count := voice.shape[:-1].numel()) != 1:
        raise ValueError(f"Expected a model that gives one signal, found {count}")


def _troubled_sound(rate: int, microphones: int, played: int) -> Tensor:
    """Bursts with an echo, and then a hum, a gust, a knock and a dropout."""
    generator, time = torch.Generator().manual_seed(0), torch.arange(_SECONDS * rate) / rate
    noise = torch.randn(1 + microphones + played, len(time), generator=generator)
    bursts = noise[0] * (9 * time).sin().clamp_min(0)
    sound = 0.1 * bursts + 0.003 * noise[1:]
    sound[:microphones] += 0.05 * (2 * torch.pi * 50 * time).sin() * (time > 2)
    sound[0] += 0.02 * noise[1].cumsum(0) * ((time > 3) & (time < 3.5))
    sound[:microphones, 4 * rate] = 10
    sound[0, (time > 4.3) & (time < 4.5)] = 0
    return sound

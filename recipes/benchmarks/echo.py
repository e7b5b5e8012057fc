"""The decibels by which a loopback's echo falls in the microphones, while a talker cuts in."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.signal
import torch
from torch import Tensor

from recipes.benchmarks.scenes import Stage, make_parser
from torchdiva.functional.common.settings import DRY_HOP_SECONDS
from torchdiva.functional.echo import online
from torchdiva.nn.echo import without_echo
from torchdiva.nn.stft import STFT
from torchdiva.training.corpora import read_audio
from torchdiva.training.rooms import RATE

# The device plays alone for so long, and then as long under the talker, who is so much quieter.
SECONDS, LEAD_DB = 4, 10
# As a stream does at its default latency.
FRAMES_PER_UPDATE = 13


def hear(signal: Tensor, responses: Tensor) -> Tensor:
    heard = scipy.signal.fftconvolve(signal[None].numpy(), responses.numpy(), axes=1)
    return torch.from_numpy(heard[:, : len(signal)].astype(np.float32))


def cases(stage: Stage, index: int) -> Iterator[tuple[str, Tensor, Tensor, Tensor]]:
    """The name of each, its talker in noise, its echo and its loopback."""
    room, half = stage.room(index), SECONDS * RATE
    order = np.resize(np.random.default_rng(index).permutation(len(stage.utterances)), 3)
    first, second, third = (read_audio(stage.utterances[n].path)[0, :half] for n in order)
    played = torch.cat([first / first.std(), second / second.std()])
    loudspeaker, talker = room.walk[0], hear(third, room.others[0])
    level = hear(played, loudspeaker).std() * 10 ** (-LEAD_DB / 20)
    noise = torch.randn(stage.mics, 2 * half, generator=torch.Generator().manual_seed(index))
    near = level * (torch.nn.functional.pad(talker / talker.std(), (half, 0)) + 0.03 * noise)
    echo = hear(played, loudspeaker)
    yield "in time", near, echo, played
    yield "100 ms early", near, echo, played.roll(-RATE // 10)
    yield "10 ms late", near, echo, played.roll(RATE // 100)
    yield "distorting", near, hear(5 * (played / 5).tanh(), loudspeaker), played


def streamed(microphones: Tensor, played: Tensor) -> Tensor:
    stft, memory, outputs = STFT.near(DRY_HOP_SECONDS * RATE), None, []
    x, z = (stft(signal)[None].split(FRAMES_PER_UPDATE, -1) for signal in (microphones, played))
    for new in zip(x, z, strict=True):
        output, memory = online.advance(*new, memory)
        outputs.append(output[0])
    return stft.inverse(torch.cat(outputs, -1), microphones.shape[-1])


def main(arguments: Sequence[str] | None = None) -> None:
    stage = Stage.from_options(make_parser(__doc__, rooms=8).parse_args(arguments))
    found, part = defaultdict(list), slice(SECONDS * RATE, -RATE // 4)
    for index in range(len(stage.rooms)):
        for name, near, echo, played in cases(stage, index):
            signals = near + echo, played[None]
            left = torch.stack([without_echo(*signals, None, RATE), streamed(*signals)]) - near
            found[name].append(echo[:, part].norm() / left[..., part].norm(dim=(1, 2)))
    for name, ratios in found.items():
        whole, stream = 20 * torch.stack(ratios).log10().mean(0)
        print(f"{name:13} whole recording {whole:4.1f} dB, stream {stream:4.1f} dB")


if __name__ == "__main__":
    main()

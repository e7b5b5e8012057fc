"""The calls whose results commit 62190ab stored, written against the public surface alone."""

from pathlib import Path

import soundfile
import torch

from torchdiva import WPE, FastDIVA, FrontEnd, StreamingFrontEnd

FOLDER = Path(__file__).with_name("stored") / "62190ab"
RATE = 4000
# Every so many values of a result are stored, which keeps the files small.
STRIDE = 13


def speech(dtype=torch.float32):
    """Six seconds of two talkers and two machines, at four microphones."""
    return torch.from_numpy(soundfile.read(FOLDER / "speech.flac")[0].T).to(dtype)


def damaged():
    """With a dropout, a knock, hum and rumble."""
    x, seconds = speech(), torch.arange(6 * RATE) / RATE
    x += 0.2 * torch.sin(2 * torch.pi * 50 * seconds)
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    x += 10 * torch.nn.functional.avg_pool1d(noise, 401, 1, 200).square()
    x[:, 9000:9100] += 20 * noise[:, :100]
    x[1, 15000:18000] = 0
    return x


def activity():
    samples = torch.arange(6 * RATE)
    return torch.stack([samples < 5 * RATE, samples > 3 * RATE])


def model(name, **options):
    return FrontEnd.load(FOLDER / f"{name}.pt", **options)


def masked():
    front_end = FrontEnd(RATE)
    power = front_end.stft(speech())[:1].abs().square()
    return front_end(speech(), mask=power / (power + power.mean(-1, keepdim=True)))


def streamed(stream, x):
    return torch.cat([*map(stream, x.split(3000, -1)), stream.flush()], -1)


def published(*settings):
    """Its iterations magnify rounding errors on speech, so they are few, in double precision."""
    return FrontEnd(RATE, FastDIVA.published(*settings))(speech(torch.float64))


def several(scheme):
    return FrontEnd(RATE, FastDIVA(2, scheme=scheme))(speech(torch.float64))


CALLS = {
    "blind": lambda: FrontEnd(RATE)(speech()),
    "blind, plain": lambda: FrontEnd(RATE, FastDIVA(backend="plain"))(speech()),
    "blind, on all bins": lambda: FrontEnd(RATE, FastDIVA(num_iterations=3))(speech()),
    "padded": lambda: FrontEnd(RATE)(speech().expand(2, -1, -1), torch.tensor([24000, 3000])),
    "images": lambda: FrontEnd(RATE, FastDIVA(scaling="images", refine=False))(speech()),
    "damaged": lambda: FrontEnd(RATE)(damaged()),
    "masked": masked,
    "published": lambda: published(1, 3, 3),
    "published, two sources": lambda: published(2, 2, 2),
    "symmetric": lambda: several("symmetric"),
    "block deflation": lambda: several("block_deflation"),
    "deflation": lambda: several("deflation"),
    "WPE": lambda: torch.view_as_real(WPE()(FrontEnd(RATE).stft(speech()[:2, :9000]))[0]),
    "dereverberating": lambda: FrontEnd(RATE, dereverberate=True)(speech()),
    "dereverberating, damaged": lambda: FrontEnd(RATE, dereverberate=True)(damaged()),
    "guided": lambda: FrontEnd(RATE, FastDIVA(2))(speech(), activity=activity()),
    "guided, model 2": lambda: model("model_2")(speech(), activity=activity()),
    "model 2": lambda: model("model_2")(speech()),
    "model 3": lambda: model("model_3")(speech()),
    "streaming": lambda: streamed(StreamingFrontEnd(RATE), speech()),
    "streaming, dereverberating": lambda: streamed(
        StreamingFrontEnd(RATE, dereverberate=True), speech()
    ),
}


def thinned(result):
    return result.flatten()[::STRIDE].clone()

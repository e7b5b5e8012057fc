"""The calls whose results commit aedc9b1 stored, written against the public surface alone."""

from functools import cache
from pathlib import Path

import soundfile
import torch

from torchdiva import WPE, FastDIVA, FrontEnd, StreamingFrontEnd, diarize, extract_long

FOLDER = Path(__file__).with_name("stored") / "aedc9b1"
RATE = 8000
# Every so many values of a result are stored, which keeps the files small.
STRIDE = 41


@cache
def _recording():
    return torch.from_numpy(soundfile.read(FOLDER / "talk.flac", dtype="float32")[0].T)


def talk():
    """The demo's conversation, at four microphones."""
    return _recording().clone()


def clip():
    return talk()[:, : 5 * RATE]


def noise(seed):
    return torch.randn(clip().shape, generator=torch.Generator().manual_seed(seed))


def damaged():
    """With a dropout of the reference, a knock and hum."""
    x = clip() + 0.05 * torch.sin(2 * torch.pi * 50 * torch.arange(5 * RATE) / RATE)
    x[:, 18000:18200] += 10 * noise(0)[:, :200]
    x[0, 25000:29000] = 0
    return x


def windy():
    gusts = torch.nn.functional.avg_pool1d(noise(1), 61, 1, 30)
    swells = torch.nn.functional.avg_pool1d(noise(2), 4001, 1, 2000).square()
    return clip() + gusts * swells / swells.mean()


def activity():
    samples = torch.arange(5 * RATE)
    return torch.stack([samples < 4 * RATE, samples > 3 * RATE])


def recommended(**options):
    return FrontEnd.pretrained(dereverberate=True, sample_rate=RATE, **options)


def dry(layer=None, **options):
    return FrontEnd(RATE, layer, dereverberate=True, **options)


def with_own_wpe():
    front_end = dry()
    front_end.wpe = WPE(taps=5, delay=3, num_iterations=1)
    return front_end(clip())


def long(front_end):
    return torch.cat([*extract_long(front_end, talk(), window=5)], -1)


def streamed(stream, x):
    return torch.cat([*map(stream, x.split(3000, -1)), stream.flush()], -1)


CALLS = {
    "blind": lambda: FrontEnd(RATE)(clip()),
    "windy": lambda: FrontEnd(RATE)(windy()),
    # The plain model has been trained further since, so this is the file that shipped then.
    "pretrained": lambda: FrontEnd.load(FOLDER / "pretrained.pt", sample_rate=RATE)(clip()),
    "recommended": lambda: recommended()(clip()),
    "recommended, damaged": lambda: recommended()(damaged()),
    "recommended, two sources": lambda: recommended(num_sources=2, num_iterations=4)(clip()),
    "recommended, guided": lambda: recommended(num_sources=2)(clip(), activity=activity()),
    "recommended, everyone": lambda: recommended(keep="all")(talk()),
    "recommended, long": lambda: long(recommended()),
    "model 4": lambda: FrontEnd.load(FOLDER / "model_4.pt")(clip()),
    "dereverberating, damaged": lambda: dry()(damaged()),
    "dereverberating, padded": lambda: dry()(clip().expand(2, -1, -1), torch.tensor([40000, 9000])),
    "dereverberating, own WPE": with_own_wpe,
    "dereverberating, published": lambda: dry(FastDIVA.published(1, 2, 2))(clip().double()),
    "dereverberating, input": lambda: torch.view_as_real(dry().extract(damaged()).spec),
    "chosen reference": lambda: dry(FastDIVA(2, ref_channel="auto"))(clip(), activity=activity()),
    "guided": lambda: FrontEnd(RATE, FastDIVA(2))(clip(), activity=activity()),
    "guided, images": lambda: FrontEnd(RATE, FastDIVA(scaling="images"))(
        clip(), activity=activity()
    ),
    "everyone": lambda: FrontEnd(RATE, keep="all")(talk()),
    "everyone, long": lambda: long(dry(keep="all")),
    "WPE, damaged": lambda: torch.view_as_real(WPE()(dry().stft(damaged()))[0]),
    "streaming": lambda: streamed(StreamingFrontEnd(RATE), damaged()),
    "streaming, dereverberating": lambda: streamed(
        StreamingFrontEnd(RATE, dereverberate=True), clip()
    ),
    "streaming, dereverberating, damaged": lambda: streamed(
        StreamingFrontEnd(RATE, dereverberate=True), damaged()
    ),
}


def turns():
    return diarize(talk(), RATE)


def thinned(result):
    return result.flatten()[::STRIDE].clone()

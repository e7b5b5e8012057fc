"""torchdiva and its peers, each as a function from a spectrogram to those of the sources."""

from collections.abc import Callable

import pyroomacoustics
import torch
import torchaudio
import torchiva
from nara_wpe.wpe import wpe_v8
from torch import Tensor
from torchiva.models import GaussModel

from torchdiva import FastDIVA
from torchdiva.nn.stft import STFT

Layer = Callable[..., Tensor]
# From the number of sources and of iterations to a layer.
Method = Callable[[int, int], Layer]


def diva(sources: int, iterations: int) -> Layer:
    return FastDIVA(sources, num_iterations=iterations)


def five(sources: int, iterations: int) -> Layer:
    return torchiva.FIVE(n_iter=iterations, model=GaussModel())


def t_iss(sources: int, iterations: int) -> Layer:
    return torchiva.T_ISS(iterations, n_src=sources, model=GaussModel())


def overiva(sources: int, iterations: int) -> Layer:
    """NumPy only: one item at a time, on the CPU whatever the device."""

    def run(batch: Tensor) -> Tensor:
        items = batch.permute(0, 3, 2, 1).cpu().numpy()
        found = [pyroomacoustics.bss.auxiva(x, sources, iterations, model="gauss") for x in items]
        return torch.stack([torch.from_numpy(y) for y in found]).permute(0, 3, 2, 1).to(batch)

    return run


def nara_wpe(waveform: Tensor) -> Tensor:
    """From (channel, time) at 16 kHz to the same, with its defaults and windows of 32 ms."""
    stft = STFT.near(128)
    drier = torch.from_numpy(wpe_v8(stft(waveform).transpose(0, 1).contiguous().numpy()))
    return stft.inverse(drier.transpose(0, 1), waveform.shape[-1])


def torchiva_wpe_and_five(waveforms: Tensor) -> Tensor:
    """Differentiable, unlike nara_wpe. Both work on windows of 64 ms at 16 kHz."""
    drier = torchiva.WPE(n_iter=3, n_delay=2, n_taps=5)(STFT.near(256)(waveforms))
    return five(1, 10)(drier)


def souden_mvdr(spec: Tensor, mask: Tensor) -> Tensor:
    x, presence = spec.to(torch.complex128), mask[:, 0].double()
    psd, mvdr = torchaudio.transforms.PSD(), torchaudio.transforms.SoudenMVDR()
    return mvdr(x, psd(x, presence), psd(x, 1 - presence), 0)[:, None].to(spec.dtype)


# For one source and for two: each method, with the iterations that it is given by default.
BLIND: dict[int, dict[str, tuple[Method, int]]] = {
    1: {
        "torchdiva": (diva, FastDIVA().num_iterations),
        "torchiva FIVE": (five, 10),
        "pyroomacoustics OverIVA": (overiva, 20),
    },
    2: {
        "torchdiva": (diva, FastDIVA(2).num_iterations),
        "torchiva T-ISS": (t_iss, 20),
        "pyroomacoustics OverIVA": (overiva, 20),
    },
}
MASKED: dict[str, Layer] = {"torchdiva": FastDIVA(), "torchaudio SoudenMVDR": souden_mvdr}

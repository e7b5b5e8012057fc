"""The baseline: the same network in front of torchaudio's SoudenMVDR."""

import torch
from torch import Tensor, nn
from torchaudio.transforms import SoudenMVDR

from torchdiva import FrontEnd
from torchdiva._utils import precision
from torchdiva.source_models import Context, Neural


class NeuralMVDR(nn.Module):
    """The model's presence weighs the speech covariance, and its weights that of the noise.

    Like FastDIVA's first iteration, it hears only channel 0, and it has the same STFT.
    """

    def __init__(self, sample_rate: int, source_model: Neural) -> None:
        super().__init__()
        self.stft, self.source_model = FrontEnd(sample_rate).stft, source_model
        self.mvdr = SoudenMVDR()

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, channel, time) to (batch, 1, time)."""
        if lengths is None:
            lengths = torch.full((len(waveform),), waveform.shape[-1], device=waveform.device)
        with precision.full(waveform.device):
            spec = self.stft(waveform, lengths)
            masks = self._masks(spec[:, :1].abs().square(), self.stft.num_frames(lengths))
            spec = spec.to(torch.complex128)  # As torchaudio advises.
            speech, noise = (_psd(spec, mask) for mask in masks)
            output = self.mvdr(spec, speech, noise, 0).to(torch.complex64)
            return self.stft.inverse(output[:, None], waveform.shape[-1], lengths)

    def _masks(self, power: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        frames = frames[:, None, None, None]
        valid = torch.arange(power.shape[-1], device=power.device) < frames
        mean = (power * valid).sum(-1, keepdim=True) / frames + 1e-20
        power = power * valid / mean
        halves = power / 2, power / 2  # Nothing has told the talker from the rest yet.
        context = Context(
            spectrum=mean / mean.sum(-2, keepdim=True),
            share=torch.ones_like(mean),
            valid=valid,
            split=lambda: halves,
        )
        speech, _ = self.source_model.presence(*halves, context)
        return speech * valid, self.source_model(power, context) * valid


def _psd(spec: Tensor, mask: Tensor) -> Tensor:
    """As `torchaudio.functional.psd`, which forms a matrix for each frame and is far slower."""
    x, weights = spec.transpose(1, 2).contiguous(), mask.transpose(1, 2).double()
    return (x * (weights / (weights.sum(-1, keepdim=True) + 1e-15))) @ x.mH

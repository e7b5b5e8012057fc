"""Silero's network, with the weights from its package.

The package itself is never imported: that would limit torch to one thread, and its loader needs
TorchScript, which is deprecated, and takes one frame at a time.
"""

import functools
from importlib import util
from pathlib import Path

import torch
from torch import Tensor, nn

SAMPLE_RATE = 16_000
# The samples of a frame, and those of its neighbours that the network sees with it.
HOP, _CONTEXT = 512, 64
_FFT_SIZE, _WIDTH = 256, 128


class Silero(nn.Module):
    """`encode` looks at each frame alone, and `decode` follows them through time."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv1d(_FFT_SIZE // 2 + 1, _WIDTH, 3, padding=1)
        self.conv2 = nn.Conv1d(_WIDTH, _WIDTH // 2, 3, stride=2, padding=1)
        self.conv3 = nn.Conv1d(_WIDTH // 2, _WIDTH // 2, 3, stride=2, padding=1)
        self.conv4 = nn.Conv1d(_WIDTH // 2, _WIDTH, 3, padding=1)
        self.lstm = nn.LSTM(_WIDTH, _WIDTH, batch_first=True)
        self.final_conv = nn.Conv1d(_WIDTH, 1, 1)

    def encode(self, voices: Tensor) -> Tensor:
        """From (batch, time), in whole frames, to (batch, frame, feature)."""
        frames = nn.functional.pad(voices, (_CONTEXT, 0)).unfold(1, _CONTEXT + HOP, HOP)
        padded = nn.functional.pad(frames, (0, _CONTEXT), "reflect").flatten(0, 1)
        window = torch.hann_window(_FFT_SIZE).to(voices)
        hidden = torch.fft.rfft(padded.unfold(1, _FFT_SIZE, _FFT_SIZE // 2) * window).abs().mT
        for layer in (self.conv1, self.conv2, self.conv3, self.conv4):
            hidden = layer(hidden).relu()
        return hidden.reshape(len(voices), -1, _WIDTH)

    def decode(self, features: Tensor) -> Tensor:
        """The probability of speech, (batch, frame)."""
        return self.final_conv(self.lstm(features)[0].relu().mT)[:, 0].sigmoid()


def weights_path() -> Path:
    """Raises an `ImportError` that says what to install."""
    package = util.find_spec("silero_vad")
    if package and package.origin and util.find_spec("safetensors"):
        return Path(package.origin).with_name("data") / "silero_vad_16k.safetensors"
    raise ImportError(
        "Finding speech needs the `vad` extra, which is part of the `transformers` extra. In "
        'torchdiva\'s clone, run: pip install ".[vad]"'
    )


def is_installed() -> bool:
    try:
        return weights_path().exists()
    except ImportError:
        return False


@functools.cache
def pretrained() -> Silero:
    """On the CPU."""
    path = weights_path()
    from safetensors.torch import load_file

    weights = {
        name.replace("lstm_cell", "lstm") + "_l0" * name.startswith("lstm"): weight
        for name, weight in load_file(path).items()
        if not name.startswith("stft")
    }
    with torch.device("meta"):  # Drawing weights would move the user's random numbers.
        network = Silero()
    network.load_state_dict(weights, assign=True)
    return network.requires_grad_(False).eval()

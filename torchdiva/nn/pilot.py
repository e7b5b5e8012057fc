"""Pilots: what tells a front end whom to extract, by the place that their sound comes from."""

import torch
from torch import Tensor, nn

from torchdiva._utils import checks, modes, precision
from torchdiva.functional.common.algebra import divide, epsilon, squared
from torchdiva.functional.common.layout import flatten_batch, one_block
from torchdiva.functional.spatial import steering
from torchdiva.functional.spatial.parameters import LIKENESS
from torchdiva.kernels import ops

__all__ = ["Pilot"]

# Each channel is divided by its own magnitude and this share of all channels' power. The phases
# then count most, whatever the microphones' gains, and an array that hears only levels still works.
SHARED_POWER = 0.5


class Pilot(nn.Module):
    """A trainable mask that learns where the wanted talker is, for one array in one place.

    In each bin and frame the log odds are uᴴWu, where u is the channels with their level taken out.
    So they are linear in the differences of phase and of level. W is zero at first.

    Args:
        num_channels: Those of the array, in the order in which they will always come.
        num_knots: W is learnt at so many evenly spaced frequencies, and is linear between them. The
            default suits microphones that are up to about half a metre apart.

    Examples:
        >>> from torchdiva import FrontEnd
        >>> FrontEnd(16000, pilot=Pilot(4))(torch.randn(4, 8000)).shape
        torch.Size([1, 8000])
    """

    def __init__(self, num_channels: int, *, num_knots: int = 33) -> None:
        super().__init__()
        self.num_channels = checks.integer("num_channels", num_channels, 2)
        self.num_knots = checks.integer("num_knots", num_knots, 2)
        # The symmetric part of each matrix is that of W, and the rest is its imaginary part.
        self.weights = nn.Parameter(torch.zeros(num_channels, num_channels, num_knots))

    def forward(self, spec: Tensor, lengths: Tensor | None = None) -> Tensor:
        """From (..., channel, freq, frame) and its valid frames to (..., 1, freq, frame)."""
        checks.spectrogram(spec)
        if spec.shape[-3] != self.num_channels:
            raise ValueError(
                f"Expected the {self.num_channels} channels of the array that the pilot was made "
                f"for, found {spec.shape[-3]}."
            )
        blocks = one_block(spec, lengths)
        with precision.full(spec.device):
            x = torch.where(blocks.valid, flatten_batch(spec), 0)
            x = divide(x, ops.peak(x, blocks)[:, None, None, None])
            power = squared(x)
            power = power + SHARED_POWER * power.mean(1, keepdim=True)
            u = (x * (power + epsilon(power) ** 2).rsqrt()).transpose(1, 2)
            weights = nn.functional.interpolate(
                self.weights.to(power.dtype), spec.shape[-2], mode="linear", align_corners=True
            ).movedim(-1, 0)
            matrices = torch.complex(weights + weights.mT, weights - weights.mT)
            # Each channel has more partners in a larger array, and one step should do as much.
            odds = (u.conj() * (matrices @ u)).real.sum(2) / self.num_channels
        return odds.sigmoid().reshape(*spec.shape[:-3], 1, *spec.shape[-2:])

    def extra_repr(self) -> str:
        return f"{self.num_channels}, num_knots={self.num_knots}"


def check_enrollment(clip: Tensor, waveform: Tensor) -> None:
    checks.signal("enrollment", clip, ("channel", "time"))
    expected = waveform.shape[:-1]
    if clip.shape[:-1] not in (expected, expected[-1:]):
        raise ValueError(
            f"Expected an enrollment from the same array, of shape (..., channel, time) = "
            f"({', '.join(map(str, expected))}, time), found {tuple(clip.shape)}."
        )
    if clip.device != waveform.device:
        raise ValueError(f"Expected enrollment on {waveform.device}, found {clip.device}.")
    if not clip.shape[-1] or (modes.is_readable(clip) and not clip.flatten(-2).any(-1).all()):
        raise ValueError("Expected a voice in the enrollment, found only silence.")
    if modes.is_readable(clip) and not clip.isfinite().all():
        raise ValueError("Expected finite samples in the enrollment, found NaN or infinity.")


def enrolled_mask(clip: Tensor, spec: Tensor, lengths: Tensor | None) -> Tensor:
    """Where `spec` sounds as if from the place of the voice in `clip`, which is a spectrogram."""
    return place_mask(place_of(clip.to(spec.dtype)), spec, lengths)


def place_of(clip: Tensor) -> Tensor:
    """The mixing vector of the voice in a spectrogram."""
    return steering.dominant_direction(flatten_batch(clip), one_block(clip, None))


def place_mask(mixing: Tensor, spec: Tensor, lengths: Tensor | None = None) -> Tensor:
    x = flatten_batch(spec)
    mixing = mixing.expand(len(x), *mixing.shape[1:])
    mask = steering.likeness(x, one_block(spec, lengths), mixing, LIKENESS.loading)
    return mask.reshape(*spec.shape[:-3], *mask.shape[1:])

"""The front end and the layer as ESPnet separators."""

import sys
from collections import OrderedDict
from typing import Any

import torch
from espnet2.enh.separator.abs_separator import AbsSeparator
from torch import Tensor

from torchdiva._utils import checks
from torchdiva.nn.layer import FastDIVA
from torchdiva.nn.trained.building import build_front_end

__all__ = ["FastDIVASeparator", "FrontEndSeparator", "register"]

Separated = tuple[list[Any], Tensor, OrderedDict[str, Tensor]]


class _Separator(AbsSeparator):
    """The attributes that ESPnet reads and sets, which are those of the layer."""

    layer: FastDIVA

    @property
    def num_spk(self) -> int:
        return self.layer.num_sources

    @property
    def ref_channel(self) -> int:
        """ESPnet takes its targets at this channel, which for "auto" is the usual choice."""
        return self.layer.ref_channel if isinstance(self.layer.ref_channel, int) else 0

    @ref_channel.setter
    def ref_channel(self, channel: int) -> None:
        self.layer.ref_channel = checks.integer("ref_channel", channel, 0)


class FrontEndSeparator(_Separator):
    """`FrontEnd`, for waveforms: ESPnet's encoder and decoder are then both "same".

    Args:
        input_dim: ESPnet passes it to every separator. Any will do.
        num_spk: The number of sources.
        sample_rate: That of the audio, in hertz.
        model: "pretrained" or the path of a checkpoint, for a source model that can be trained.
        dereverberate: Aim at the dry speech, as for `FrontEnd`. A checkpoint may imply it.
        keep: "one" talker or "all", as for `FrontEnd`. None is the checkpoint's, or "one".
        options: Further arguments of `FastDIVA`.
    """

    def __init__(
        self,
        input_dim: int,
        num_spk: int = 1,
        *,
        sample_rate: int = 16000,
        model: str | None = None,
        dereverberate: bool = False,
        keep: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        options |= {"num_sources": num_spk}
        self.front_end = build_front_end(model, sample_rate, dereverberate, options, keep=keep)

    @property
    def layer(self) -> FastDIVA:  # type: ignore[override]
        return self.front_end.layer

    def forward(
        self, input: Any, ilens: Tensor, additional: dict[str, Any] | None = None
    ) -> Separated:
        """(batch, time, [channel]) to a (batch, time) for each source."""
        if not isinstance(input, Tensor) or input.is_complex():
            raise ValueError("Expected waveforms, found an STFT. Use the encoder 'same'.")
        waveform = input[:, None] if input.ndim == 2 else input.mT
        return list(self.front_end(waveform, ilens).unbind(1)), ilens, OrderedDict()


class FastDIVASeparator(_Separator):
    """For ESPnet's STFT encoder, best with a window of 128 ms and a hop of 32 ms.

    Args:
        input_dim: The number of bins, which ESPnet passes to every separator. Any will do.
        num_spk: The number of sources.
        model: "pretrained" or the path of a checkpoint, for a source model that can be trained.
        dereverberate: Run `WPE` first, which wants a window of 48 ms and a hop of 12 ms. A
            checkpoint may imply it.
        keep: "one" talker or "all", as for `FrontEnd`. None is the checkpoint's, or "one".
        options: Further arguments of `FastDIVA`.
    """

    # For modules that were pickled without them.
    dereverberate = False
    keep = "one"

    def __init__(
        self,
        input_dim: int,
        num_spk: int = 1,
        *,
        model: str | None = None,
        dereverberate: bool = False,
        keep: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        options |= {"num_sources": num_spk}
        parts = build_front_end(model, None, dereverberate, options, keep=keep)
        self.layer, self.dereverberate, self.keep = parts.layer, parts.dereverberate, parts.keep
        self.pilot = parts.pilot
        if self.dereverberate:
            self.wpe = parts.wpe

    def forward(
        self, input: Any, ilens: Tensor, additional: dict[str, Any] | None = None
    ) -> Separated:
        """(batch, frame, [channel,] freq), complex, to a (batch, frame, freq) for each source."""
        # ESPnet's encoder may give a `torch_complex.ComplexTensor`, and then wants one back.
        is_builtin = isinstance(input, Tensor)
        spec = input if is_builtin else torch.complex(input.real, input.imag)
        if spec.ndim < 4 and not spec.is_complex():
            raise ValueError("Expected an STFT, found real input. Use the encoder 'stft'.")
        spec = (spec[:, :, None] if spec.ndim == 3 else spec).permute(0, 2, 3, 1)
        if self.dereverberate:
            spec = self.wpe(spec, ilens)
        options: dict[str, Any] = {"dry": self.dereverberate, "keep": self.keep}
        if (pilot := getattr(self, "pilot", None)) is not None:  # An older pickle lacks it.
            options["pilot"] = pilot(spec, ilens)
        outputs = list(self.layer(spec, ilens, **options).mT.unbind(1))
        if not is_builtin:
            outputs = [type(input)(output.real, output.imag) for output in outputs]
        return outputs, ilens, OrderedDict()


def register() -> None:
    """Let ESPnet's configurations name the separators: "torchdiva" and "torchdiva_stft"."""
    from espnet2.tasks.enh import separator_choices

    ours = {"torchdiva": FrontEndSeparator, "torchdiva_stft": FastDIVASeparator}
    separator_choices.classes.update(ours)
    # The joint task with recognition copies the choices when it is imported.
    if joint := sys.modules.get("espnet2.tasks.enh_s2t"):
        joint.enh_separator_choices.classes.update(ours)

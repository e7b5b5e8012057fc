"""The layer for waveforms."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchdiva._utils import checks, modes
from torchdiva.functional.common.settings import DRY_HOP_SECONDS, HOP_SECONDS
from torchdiva.functional.echo.loopback import check as check_loopback
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.strategies import everyone
from torchdiva.nn.beamformer import Beamformer
from torchdiva.nn.exporting import front_end_op
from torchdiva.nn.graphs import keeping
from torchdiva.nn.graphs.nesting import tensors_of
from torchdiva.nn.graphs.padding import run_padded
from torchdiva.nn.layer import FastDIVA, blind_layer
from torchdiva.nn.layer_options import KEEPS
from torchdiva.nn.stages import Aim, Stages, Start
from torchdiva.nn.stft import STFT
from torchdiva.nn.trained import storage
from torchdiva.nn.wpe import WPE

__all__ = ["FrontEnd"]


@dataclass(frozen=True)
class _Earlier:
    """All that the layer reads of the beamformer before."""

    health: Health


@dataclass(frozen=True, kw_only=True, eq=False)
class Extraction:
    """The `voices`, with the layer's input `spec`, its output `extracted`, and its filters."""

    voices: Tensor
    spec: Tensor
    extracted: Tensor
    beamformer: Beamformer


class FrontEnd(nn.Module):
    """Extracts a talker's waveform from the waveforms of a microphone array.

    It takes the short-time Fourier transform (STFT), runs `FastDIVA`, and inverts the transform.
    Built like this it has no trained part. `FrontEnd.pretrained` adds one.

    Args:
        sample_rate: In hertz. The window lasts about 128 ms at any rate.
        layer: None is `FastDIVA()`, or to dereverberate `FastDIVA(num_iterations=12)`.
        dereverberate: Aim at the talker's dry speech rather than at what a microphone hears. `WPE`
            then runs before the layer, and the window lasts about 48 ms.
        layer_rate: The rate that the layer's source model was trained for, if it is another. The
            spectrogram is resampled for it, and the output has nothing above half of that rate.
        full_band: With a lower `layer_rate`, extract the band above it too, under the guidance of
            the layer's output. All below stays as it is.
        keep: "one" keeps a single talker and removes all others. "all" gives one signal with
            whoever speaks, which is what a conversation needs.
        pilot: What chooses the talker, who is otherwise the loudest: a `Pilot`, or any module from
            the layer's input and its valid frames to a `pilot` as `FastDIVA` takes it.
        cuda_graphs: On a GPU, record calls of a few padded sizes and replay them, which saves the
            host's time for each operation. On a CPU it changes nothing.
        loopback: The channels, counted from 0, that hold what the device itself plays. Their echo
            is removed first. The layer then sees only the microphones, so its `ref_channel`, an
            `init` and a `pilot` count those alone. An enrollment may have either set of channels.

    Attributes:
        stft (nn.Module): The transform. `stft(waveform)` is the spectrogram, and
            `stft.num_frames(lengths)` turns lengths in samples into lengths in frames.

    Examples:
        >>> FrontEnd(16000)(torch.randn(4, 8000)).shape
        torch.Size([1, 8000])
    """

    # For modules that were pickled without them.
    dereverberate = False
    layer_rate: int | None = None
    full_band = False
    keep = "one"
    cuda_graphs = False
    loopback: tuple[int, ...] = ()

    def __init__(
        self,
        sample_rate: int,
        layer: FastDIVA | None = None,
        *,
        dereverberate: bool = False,
        layer_rate: int | None = None,
        full_band: bool = False,
        keep: str = "one",
        pilot: nn.Module | None = None,
        cuda_graphs: bool = False,
        loopback: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(layer, nn.Module | None):
            raise TypeError(f"Expected layer to be a FastDIVA, found {layer!r}.")
        self.sample_rate = checks.integer("sample_rate", sample_rate, 1000)
        self.dereverberate, self.cuda_graphs = bool(dereverberate), bool(cuda_graphs)
        self.loopback = check_loopback(loopback)
        self.stft = _stft_for(sample_rate, self.dereverberate)
        if layer_rate not in (None, sample_rate):
            self.layer_rate = checks.integer("layer_rate", layer_rate, 1000)
            # With frames of the same duration, the bins have the same frequencies.
            hop = _stft_for(self.layer_rate, self.dereverberate).hop_length
            self.stft = STFT(round(hop * sample_rate / self.layer_rate))
        self.layer = blind_layer({}, dereverberate=dereverberate) if layer is None else layer
        if full_band and not isinstance(self.layer, FastDIVA):
            raise TypeError(f"Expected layer to be a FastDIVA with full_band, found {layer!r}.")
        self.full_band = bool(full_band)
        self.keep = checks.choice("keep", keep, KEEPS)
        if keep == "all" and isinstance(self.layer, FastDIVA):
            everyone.check_output(self.layer.num_sources, self.layer.scaling)
        if dereverberate:
            self.wpe = WPE(backend=getattr(self.layer, "backend", "auto"))
        if not isinstance(pilot, nn.Module | None):
            raise TypeError(f"Expected pilot to be an nn.Module, found {pilot!r}.")
        if pilot is not None and (keep == "all" or getattr(self.layer, "num_sources", 1) > 1):
            raise ValueError(
                "Expected one source and keep='one' with a pilot, which chooses one talker, found "
                "more."
            )
        self.pilot = pilot

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An older pickle lacks it, and a default on the class would hide a submodule.
        super().__setstate__(state if "pilot" in state["_modules"] else {"pilot": None} | state)

    @classmethod
    def pretrained(cls, *, dereverberate: bool = False, **options: Any) -> "FrontEnd":
        """A front end with one of the two trained source models that come with the package.

        Args:
            dereverberate: Take the model that also removes reverberation, which is the better one
                in front of a recogniser.
            **options: As for `load`. Pass `sample_rate` for audio that is not at 16 kHz, and
                `full_band=True` to keep what it has above 8 kHz.
        """
        return cls.load(storage.locate("pretrained", dereverberate=dereverberate), **options)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        sample_rate: int | None = None,
        full_band: bool | None = None,
        dereverberate: bool | None = None,
        keep: str | None = None,
        pilot: nn.Module | None = None,
        cuda_graphs: bool = False,
        loopback: Sequence[int] | None = None,
        **options: Any,
    ) -> "FrontEnd":
        """Open a file from `save` or `torchdiva finetune`, or a checkpoint of a training recipe.

        Args:
            path: The file. It is read with `weights_only=True`.
            sample_rate: That of your audio, if it is not the stored one. The model goes on working
                at its own rate, so the output has nothing above half of that without `full_band`.
            full_band: Replaces the stored setting.
            dereverberate: Replaces the stored setting.
            keep: Replaces the stored setting.
            pilot: Replaces the stored one, if there is one.
            cuda_graphs: As for `FrontEnd`. A file does not store it.
            loopback: As for `FrontEnd`. A file does not store that either.
            **options: Arguments of `FastDIVA`, which replace the stored ones.
        """
        stored = storage.load(path, options)
        if dereverberate is not None:
            stored = stored._replace(dereverberate=dereverberate)
        if full_band is not None:
            stored = stored._replace(full_band=bool(full_band))
        if keep is not None:
            stored = stored._replace(keep=keep)
        if pilot is not None:
            stored = stored._replace(pilot=pilot)
        if sample_rate is not None:
            layer_rate = stored.layer_rate or stored.sample_rate
            stored = stored._replace(sample_rate=sample_rate, layer_rate=layer_rate)
        given: dict[str, Any] = stored.options() | ({"cuda_graphs": True} if cuda_graphs else {})
        given |= {} if loopback is None else {"loopback": loopback}
        return cls(stored.sample_rate, stored.layer, **given)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and the weights, with a `Neural` source model and any `Pilot`."""
        if not storage.is_storable(self.layer, self.pilot):
            raise ValueError(
                "Expected a FastDIVA with a Neural source model, and no pilot but a Pilot, found "
                "another layer or pilot. Save its state_dict instead."
            )
        stored = storage.Stored.of(self)
        torch.save({storage.KEY: storage.describe(stored)}, path)

    def forward(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        init: Tensor | None = None,
        activity: Tensor | None = None,
        enrollment: Tensor | None = None,
    ) -> Tensor:
        """Extract the sources.

        Args:
            waveform: (..., channel, time).
            lengths: (...,), the valid samples of each item. The padding may hold anything.
            mask: As for `FastDIVA`, on the bins and frames of `self.stft`.
            init: As for `FastDIVA`, on the bins of `self.stft`.
            activity: (..., talker, time), boolean: who may be speaking. The first
                `layer.num_sources` talkers are extracted, and are silent away from their turns. It
                says whom to keep, so `keep="all"` refuses it.
            enrollment: (..., channel, time), or one for all items: a second or two from the same
                array, in which any voice from the wanted place is the loudest sound. Whoever speaks
                from there is extracted. It takes the place of a `pilot`. Pad it with zeros.

        Returns:
            (..., source, time), zero past each item's length, in at least single precision.
        """
        inputs = waveform, lengths, mask, init, activity
        if self.cuda_graphs and enrollment is None and keeping.may_replay(self, *inputs):
            with suppress(TypeError, ValueError):  # The usual call names the caller's own shapes.
                return run_padded(self, FrontEnd._forward, *inputs)
        return self._forward(*inputs, enrollment)

    def extract(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        *,
        aim: Aim | None = None,
        after: Extraction | None = None,
        activity: Tensor | None = None,
        num_sources: int | None = None,
        enrollment: Tensor | None = None,
    ) -> Extraction:
        """As `forward`, but also return the spectrograms and the filters.

        Args:
            aim: A function from the layer's input and its valid frames to a `mask` and an `init`.
            after: The result for the stretch of audio before this one. If another microphone has
                replaced a failed reference, the output then keeps its level.
            num_sources: Replaces the layer's own, for stretches that differ in their talkers.

        Returns:
            An object with the `voices` that `forward` returns, the layer's input `spec`, its
                output `extracted`, and the `beamformer`. With `full_band`, only the voices have the
                top band.
        """
        earlier = None if after is None else after.beamformer
        is_fixed = aim is None or isinstance(aim, Start)
        if self.cuda_graphs and is_fixed and keeping.may_replay(self, waveform, lengths, activity):
            # Without padding, since the result describes every frame, and without a gradient.
            checks.signal("waveform", waveform, ("channel", "time"))
            batch, samples = waveform.shape[:-2], waveform.shape[-1]
            ends = checks.lengths(lengths, batch, samples, "samples", waveform.device)
            inputs = (
                waveform,
                ends,
                aim,
                earlier and _Earlier(earlier.health),
                activity,
                num_sources,
                enrollment,
            )
            if not modes.wants_gradient(*tensors_of(inputs), *self.parameters()):
                return keeping.run(self, FrontEnd._extract, *inputs)
        return self._extract(waveform, lengths, aim, earlier, activity, num_sources, enrollment)

    def extra_repr(self) -> str:
        names = "dereverberate", "layer_rate", "full_band", "cuda_graphs", "loopback"
        given = [(name, getattr(self, name)) for name in names]
        shown = [f", {name}={value}" for name, value in given if value]
        shown += [f", keep={self.keep!r}"] * (self.keep != "one")
        return f"sample_rate={self.sample_rate}" + "".join(shown)

    def _forward(
        self,
        waveform: Tensor,
        lengths: Tensor | None,
        mask: Tensor | None,
        init: Tensor | None,
        activity: Tensor | None,
        enrollment: Tensor | None = None,
    ) -> Tensor:
        stages = stages_of(self)
        init, mask = (hint if hint is None else stages.to_layer(hint) for hint in (init, mask))
        call = stages.prepare(
            waveform, lengths, activity, aim=Start(init, mask), enrollment=enrollment
        )
        if front_end_op.applies(stages, call):
            return front_end_op.run(stages, waveform, call)
        return stages.run(waveform, call).voices

    def _extract(
        self,
        waveform: Tensor,
        lengths: Tensor | None,
        aim: Aim | None,
        earlier: Beamformer | None,
        activity: Tensor | None,
        num_sources: int | None,
        enrollment: Tensor | None,
    ) -> Extraction:
        stages = stages_of(self)
        options = {
            "aim": aim,
            "after": earlier,
            "num_sources": num_sources,
            "enrollment": enrollment,
        }
        call = stages.prepare(waveform, lengths, activity, wants_beamformer=True, **options)
        voices, spec, extracted, beamformer = stages.run(waveform, call)
        return Extraction(voices=voices, spec=spec, extracted=extracted, beamformer=beamformer)


def stages_of(front_end: FrontEnd) -> Stages:
    """Made for each call, since a user may replace any part in between."""
    rate, is_dry = front_end.layer_rate, front_end.dereverberate
    num_bins = front_end.stft.num_bins if rate is None else _stft_for(rate, is_dry).num_bins
    return Stages(
        sample_rate=front_end.sample_rate,
        stft=front_end.stft,
        num_bins=num_bins,
        layer=front_end.layer,
        wpe=front_end.wpe if is_dry else None,
        pilot=front_end.pilot,
        keep=front_end.keep,
        has_top_band=front_end.full_band and num_bins < front_end.stft.num_bins,
        loopback=check_loopback(front_end.loopback),
    )


def _stft_for(rate: int, is_dry: bool) -> STFT:
    return STFT.near((DRY_HOP_SECONDS if is_dry else HOP_SECONDS) * rate)

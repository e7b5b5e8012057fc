"""The layer for waveforms."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchdiva._utils import checks, modes, precision
from torchdiva.functional.common.settings import DRY_HOP_SECONDS, HOP_SECONDS
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.wind import suppress_wind
from torchdiva.kernels import backend
from torchdiva.nn.beamformer import Beamformer
from torchdiva.nn.graphs import keeping
from torchdiva.nn.graphs.nesting import tensors_of
from torchdiva.nn.graphs.padding import run_padded
from torchdiva.nn.layer import FastDIVA, blind_layer, check_keep
from torchdiva.nn.mirroring import with_mirrored_ends
from torchdiva.nn.stft import STFT
from torchdiva.nn.trained import storage
from torchdiva.nn.wpe import WPE

__all__ = ["FrontEnd"]


# From the spectrogram that the layer will see, and its valid frames, to a `mask` and an `init`.
Aim = Callable[[Tensor, Tensor | None], tuple[Tensor | None, Tensor | None]]


@dataclass(frozen=True)
class Start:
    """An `Aim` that is only an `init`. Unlike a function, it can be the input of a CUDA graph."""

    init: Tensor | None

    def __call__(self, spec: Tensor, frames: Tensor | None) -> tuple[None, Tensor | None]:
        return None, self.init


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
        keep: "one" keeps a single talker and removes all others. "all" gives one signal with
            whoever speaks, which is what a conversation needs.
        cuda_graphs: On a GPU, record calls of a few padded sizes and replay them, which saves the
            host's time for each operation. On a CPU it changes nothing.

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
    keep = "one"
    cuda_graphs = False

    def __init__(
        self,
        sample_rate: int,
        layer: FastDIVA | None = None,
        *,
        dereverberate: bool = False,
        layer_rate: int | None = None,
        keep: str = "one",
        cuda_graphs: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(layer, nn.Module | None):
            raise TypeError(f"Expected layer to be a FastDIVA, found {layer!r}.")
        self.sample_rate = checks.integer("sample_rate", sample_rate, 1000)
        self.dereverberate, self.cuda_graphs = bool(dereverberate), bool(cuda_graphs)
        self.stft = self._stft_for(sample_rate)
        if layer_rate not in (None, sample_rate):
            self.layer_rate = checks.integer("layer_rate", layer_rate, 1000)
            # With frames of the same duration, the bins have the same frequencies.
            hop = self._stft_for(self.layer_rate).hop_length * sample_rate / self.layer_rate
            self.stft = STFT(round(hop))
        self.layer = blind_layer({}, dereverberate=dereverberate) if layer is None else layer
        shape = getattr(self.layer, "num_sources", 1), getattr(self.layer, "scaling", "reference")
        self.keep = check_keep(keep, *shape)
        if dereverberate:
            self.wpe = WPE(backend=getattr(self.layer, "backend", "auto"))

    @classmethod
    def pretrained(cls, *, dereverberate: bool = False, **options: Any) -> "FrontEnd":
        """A front end with one of the two trained source models that come with the package.

        Args:
            dereverberate: Take the model that also removes reverberation, which is the better one
                in front of a recogniser.
            **options: As for `load`. Pass `sample_rate` for audio that is not at 16 kHz.
        """
        return cls.load(storage.locate("pretrained", dereverberate=dereverberate), **options)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        sample_rate: int | None = None,
        dereverberate: bool | None = None,
        keep: str | None = None,
        cuda_graphs: bool = False,
        **options: Any,
    ) -> "FrontEnd":
        """Open a file from `save`, or a checkpoint of a training recipe.

        Args:
            path: The file. It is read with `weights_only=True`.
            sample_rate: That of your audio, if it is not the stored one. The model goes on working
                at its own rate, so the output has nothing above half of that.
            dereverberate: Replaces the stored setting.
            keep: Replaces the stored setting.
            cuda_graphs: As for `FrontEnd`. A file does not store it.
            **options: Arguments of `FastDIVA`, which replace the stored ones.
        """
        stored = storage.load(path, options)
        if dereverberate is not None:
            stored = stored._replace(dereverberate=dereverberate)
        if keep is not None:
            stored = stored._replace(keep=keep)
        if sample_rate is not None:
            layer_rate = stored.layer_rate or stored.sample_rate
            stored = stored._replace(sample_rate=sample_rate, layer_rate=layer_rate)
        given: dict[str, Any] = stored.options() | ({"cuda_graphs": True} if cuda_graphs else {})
        return cls(stored.sample_rate, stored.layer, **given)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and the weights of a front end with a `Neural` source model."""
        if not storage.is_storable(self.layer):
            raise ValueError(
                "Expected a FastDIVA with a Neural source model, found another layer. Save its "
                "state_dict instead."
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
    ) -> Tensor:
        """Extract the sources.

        Args:
            waveform: (..., channel, time).
            lengths: (...,), the valid samples of each item. The padding may hold anything.
            mask: As for `FastDIVA`, on the bins and frames of `self.stft`.
            init: As for `FastDIVA`, on the bins of `self.stft`.
            activity: (..., talker, time), boolean: who may be speaking. The first
                `layer.num_sources` talkers are extracted, and are silent away from their turns.

        Returns:
            (..., source, time), zero past each item's length, in at least single precision.
        """
        inputs = waveform, lengths, mask, init, activity
        if self.cuda_graphs and keeping.may_replay(self, *inputs):
            with suppress(TypeError, ValueError):  # The usual call names the caller's own shapes.
                return run_padded(self, FrontEnd._forward, *inputs)
        return self._forward(*inputs)

    def extract(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        *,
        aim: Aim | None = None,
        after: Extraction | None = None,
        activity: Tensor | None = None,
        num_sources: int | None = None,
    ) -> Extraction:
        """As `forward`, but also return the spectrograms and the filters.

        Args:
            aim: A function from the layer's input and its valid frames to a `mask` and an `init`.
            after: The result for the stretch of audio before this one. If another microphone has
                replaced a failed reference, the output then keeps its level.
            num_sources: Replaces the layer's own, for stretches that differ in their talkers.

        Returns:
            An object with the `voices` that `forward` returns, the layer's input `spec`, its
                output `extracted`, and the `beamformer`.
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
            )
            if not modes.wants_gradient(*tensors_of(inputs), *self.parameters()):
                return keeping.run(self, FrontEnd._extract, *inputs)
        return self._extract(waveform, lengths, aim, earlier, activity, num_sources)

    def extra_repr(self) -> str:
        given = [
            (name, getattr(self, name)) for name in ("dereverberate", "layer_rate", "cuda_graphs")
        ]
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
    ) -> Tensor:
        spec, frames, lengths = self._spectrogram(waveform, lengths)
        options = self._call_options(activity, waveform, lengths)
        with precision.full(waveform.device):
            if self._layer_runs_wpe:
                options["_wpe"] = self.wpe._prediction()
            elif self.dereverberate:
                spec = self.wpe(spec, frames)
            mask, init = (hint if hint is None else self._for_layer(hint) for hint in (mask, init))
            extracted = self.layer(spec, frames, mask, init, **options)
            return self._synthesize(extracted, waveform.shape[-1], lengths)

    def _extract(
        self,
        waveform: Tensor,
        lengths: Tensor | None,
        aim: Aim | None,
        earlier: Beamformer | None,
        activity: Tensor | None,
        num_sources: int | None,
    ) -> Extraction:
        spec, frames, lengths = self._spectrogram(waveform, lengths)
        options = self._call_options(activity, waveform, lengths)
        if num_sources is not None:
            options["num_sources"] = num_sources
        with precision.full(waveform.device):
            if self._layer_runs_wpe:
                with backend.running(self.layer.backend, spec.device):
                    given = spec, frames, True, activity is not None
                    found = self.layer._observe(*given, wpe=self.wpe._prediction(), after=earlier)
                spec, options["_observation"] = found.x.reshape(spec.shape), found
            elif self.dereverberate:
                spec = self.wpe(spec, frames)
            mask, init = (None, None) if aim is None else aim(spec, frames)
            beamformer = self.layer.estimate(spec, frames, mask, init, after=earlier, **options)
            extracted = beamformer.apply(spec)
            voices = self._synthesize(extracted, waveform.shape[-1], lengths)
        return Extraction(voices=voices, spec=spec, extracted=extracted, beamformer=beamformer)

    def _stft_for(self, rate: int) -> STFT:
        return STFT.near((DRY_HOP_SECONDS if self.dereverberate else HOP_SECONDS) * rate)

    @property
    def _backend(self) -> str:
        return self.layer.backend if isinstance(self.layer, FastDIVA) else "auto"

    @property
    def _layer_runs_wpe(self) -> bool:
        """So that the recording is examined once. The paper's layer and a user's own do without."""
        is_ours = self.dereverberate and type(self.layer) is FastDIVA and type(self.wpe) is WPE
        return is_ours and not self.layer._is_published

    def _call_options(
        self, activity: Tensor | None, waveform: Tensor, lengths: Tensor | None
    ) -> dict[str, Any]:
        """Only those that differ from the defaults, since a user's layer need not know of them."""
        options: dict[str, Any] = {"dry": True} if self.dereverberate else {}
        if activity is None:
            return options | ({} if self.keep == "one" else {"keep": self.keep})
        # The turns say whom to keep.
        batch, samples = waveform.shape[:-2], waveform.shape[-1]
        checks.activity(activity, batch, 0, samples, "time", waveform.device)
        return options | {"activity": self.stft.flag_frames(activity, lengths)}

    def _spectrogram(
        self, waveform: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """On the layer's bins, with each item's valid frames and samples."""
        checks.signal("waveform", waveform, ("channel", "time"))
        batch, samples = waveform.shape[:-2], waveform.shape[-1]
        ends = checks.lengths(lengths, batch, samples, "samples", waveform.device)
        lengths, frames = (None, None) if lengths is None else (ends, self.stft.num_frames(ends))
        with backend.running(self._backend, waveform.device):
            spec = self.stft(waveform, lengths)
            spec = with_mirrored_ends(spec, waveform, ends, self.stft, self.sample_rate)
            if not getattr(self.layer, "_is_published", False):
                spec = suppress_wind(spec, frames, self.sample_rate / self.stft.hop_length)
            return self._for_layer(spec), frames, lengths

    def _synthesize(self, extracted: Tensor, samples: int, lengths: Tensor | None) -> Tensor:
        if self.layer_rate is not None:
            extracted = _with_bins(extracted, self.stft.num_bins)
        with backend.running(self._backend, extracted.device):
            return self.stft.inverse(extracted, samples, lengths)

    def _for_layer(self, tensor: Tensor) -> Tensor:
        """From the bins of `self.stft` to the layer's. The layer judges any other shape."""
        if self.layer_rate is None or tensor.shape[-2:-1] != (self.stft.num_bins,):
            return tensor
        return _with_bins(tensor, self._stft_for(self.layer_rate).num_bins)


def _with_bins(tensor: Tensor, count: int) -> Tensor:
    """Cut off at the top, or filled up with zeros."""
    return nn.functional.pad(tensor, (0, 0, 0, count - tensor.shape[-2]))

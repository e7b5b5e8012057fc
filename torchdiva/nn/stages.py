"""The stages from waveform to waveform. `Stages.run` shows them in order."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdiva._utils import checks, precision
from torchdiva.functional.common.layout import flatten_batch
from torchdiva.functional.echo import loopback
from torchdiva.functional.pipeline import Pipeline
from torchdiva.functional.preprocessing.wind import suppress_wind
from torchdiva.functional.strategies import top_band
from torchdiva.functional.strategies.strategy import Hints
from torchdiva.kernels import backend
from torchdiva.kernels.reference.cache import caching
from torchdiva.nn.beamformer import Beamformer
from torchdiva.nn.echo import without_echo
from torchdiva.nn.examined import Examined, Terms, sharing
from torchdiva.nn.exporting import layer_op
from torchdiva.nn.layer import FastDIVA
from torchdiva.nn.layer_options import LayerOptions
from torchdiva.nn.mirroring import with_mirrored_ends
from torchdiva.nn.pilot import check_enrollment, enrolled_mask
from torchdiva.nn.stft import STFT
from torchdiva.nn.wpe import WPE

# From the spectrogram that the layer will see, and its valid frames, to a `mask` and an `init`.
Aim = Callable[[Tensor, Tensor | None], tuple[Tensor | None, Tensor | None]]


@dataclass(frozen=True)
class Start:
    """An `Aim` that is known beforehand. Unlike a function, it can be the input of a CUDA graph."""

    init: Tensor | None
    mask: Tensor | None = None

    def __call__(self, spec: Tensor, frames: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        return self.mask, self.init


@dataclass(frozen=True, kw_only=True)
class Call:
    """What a call gives besides the audio. `Stages.prepare` makes it.

    Attributes:
        lengths, frames: The valid samples and frames of each item. None is all.
        activity: For each frame.
        enrollment, aim, after, num_sources: As for `FrontEnd.extract`.
    """

    lengths: Tensor | None = None
    frames: Tensor | None = None
    activity: Tensor | None = None
    enrollment: Tensor | None = None
    aim: Aim | None = None
    after: Beamformer | None = None
    num_sources: int | None = None
    wants_beamformer: bool = False


class Result(NamedTuple):
    """As an `Extraction`, with a beamformer only if the call wants one."""

    voices: Tensor
    spec: Tensor
    extracted: Tensor
    beamformer: Any


@dataclass(frozen=True, kw_only=True)
class Stages:
    """The parts of a front end. The `layer` may be any module of the user's.

    Attributes:
        num_bins: Those of the layer's input, which are not the STFT's if it works at another rate.
        wpe: None unless it dereverberates.
        has_top_band: Whether the STFT has bins above the layer's that are to be extracted too.
        loopback: The channels that hold what the device plays. Only `cancel_echo` sees them.
    """

    sample_rate: int
    stft: STFT
    num_bins: int
    layer: Any
    wpe: nn.Module | None = None
    pilot: nn.Module | None = None
    keep: str = "one"
    has_top_band: bool = False
    loopback: tuple[int, ...] = ()

    def run(self, waveform: Tensor, call: Call) -> Result:
        with precision.full(waveform.device), caching(afresh=True):
            waveform = self.cancel_echo(waveform, call.lengths)
            spec = self.analyze(waveform, call.lengths)
            spec = self.suppress_wind(spec, call.frames)
            examined = self.examine(self.to_layer(spec), call)
            examined = self.dereverberate(examined, call)
            hints = self.steer(examined, call)
            extracted, beamformer = self.extract(examined, hints, call)
            whole = self.with_top_band(extracted, spec, examined, beamformer, call)
            voices = self.synthesize(whole, waveform.shape[-1], call.lengths)
        return Result(voices, examined.spec, extracted, beamformer)

    def prepare(
        self, waveform: Tensor, lengths: Any, activity: Tensor | None = None, **options: Any
    ) -> Call:
        """Check what is given in samples, and count it in frames."""
        checks.signal("waveform", waveform, ("channel", "time"))
        batch, samples, frames = waveform.shape[:-2], waveform.shape[-1], None
        if lengths is not None:
            lengths = checks.lengths(lengths, batch, samples, "samples", waveform.device)
            frames = self.stft.num_frames(lengths)
        if activity is not None:
            checks.activity(activity, batch, 0, samples, "time", waveform.device)
            activity = self.stft.flag_frames(activity, lengths)
        if (clip := options.get("enrollment")) is not None:
            heard = loopback.split(waveform, self.loopback)[0] if self.loopback else waveform
            clip = loopback.microphones_of_clip(clip, self.loopback, waveform.shape[-2])
            check_enrollment(clip, heard)
        return Call(lengths=lengths, frames=frames, activity=activity, **options)

    def cancel_echo(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        if not self.loopback:
            return waveform
        microphones, played = loopback.split(waveform, self.loopback)
        return without_echo(microphones, played, lengths, self.sample_rate, self._backend)

    def analyze(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        with self.on_backend(waveform):
            spec = self.stft(waveform, lengths)
            return with_mirrored_ends(spec, waveform, lengths, self.stft, self.sample_rate)

    def suppress_wind(self, spec: Tensor, frames: Tensor | None) -> Tensor:
        if self._is_published:
            return spec
        with self.on_backend(spec):
            return suppress_wind(spec, frames, self.sample_rate / self.stft.hop_length)

    def to_layer(self, tensor: Tensor) -> Tensor:
        """From the bins of the STFT to the layer's. The layer judges any other shape."""
        is_other = self.num_bins != self.stft.num_bins and tensor.shape[-2:-1] == (
            self.stft.num_bins,
        )
        return _with_bins(tensor, self.num_bins) if is_other else tensor

    def examine(self, spec: Tensor, call: Call) -> Examined:
        """Judge the channels once, for WPE and the layer."""
        if not self._examines(call):
            return Examined(spec, call.frames)
        earlier = None if call.after is None else call.after.health
        with self.on_backend(spec):
            found = self.pipeline(spec, call).examine(
                spec, checks.frames(call.frames, spec), earlier
            )
        return Examined(spec, call.frames, found)

    def dereverberate(self, examined: Examined, call: Call) -> Examined:
        spec, frames, observation = examined
        if self.wpe is None:
            return examined
        if observation is None:
            return Examined(self.wpe(spec, frames), frames)
        repaired = observation.x.reshape(spec.shape)
        with sharing(Examined(repaired, frames, observation)):
            dry = flatten_batch(self.wpe(repaired, frames))
        with self.on_backend(spec):
            observation = self.pipeline(spec, call).with_dry(observation, dry)
        return Examined(observation.x.reshape(spec.shape), frames, observation)

    def steer(self, examined: Examined, call: Call) -> Hints:
        """An enrollment takes the place of the front end's own pilot."""
        spec, frames, _ = examined
        mask, init = (None, None) if call.aim is None else call.aim(spec, frames)
        if (clip := call.enrollment) is not None:
            if clip.shape[-2] != spec.shape[-3]:  # It comes with its own loopback.
                clip = self.cancel_echo(clip, None)
            clip = self.to_layer(self.analyze(clip, None))
            with self.on_backend(spec):
                return Hints(mask, init, call.activity, enrolled_mask(clip, spec, frames))
        if self.pilot is not None:
            with self.on_backend(spec):
                return Hints(mask, init, call.activity, self.pilot(spec, frames))
        return Hints(mask, init, call.activity)

    def extract(
        self, examined: Examined, hints: Hints, call: Call
    ) -> tuple[Tensor, Beamformer | None]:
        # Only what differs from the defaults, since a user's layer need not know of the options.
        wanted = {"activity": hints.activity, "pilot": hints.pilot, "num_sources": call.num_sources}
        options: dict[str, Any] = {name: x for name, x in wanted.items() if x is not None}
        options |= {} if self.wpe is None else {"dry": True}
        options |= {} if self.keep == "one" else {"keep": self.keep}
        given = examined.spec, examined.frames, hints.mask, hints.init
        terms: Terms = ()
        if examined.observation is not None:
            terms = LayerOptions.of(self.layer).terms(
                hints, dry=self.wpe is not None, keep=self.keep
            )
        with sharing(examined, terms):
            # With turns, only the beamformer tells at which microphone each talker is heard.
            if not (call.wants_beamformer or (self.has_top_band and call.activity is not None)):
                return self.layer(*given, **options), None
            beamformer = self.layer.estimate(*given, after=call.after, **options)
        return beamformer.apply(examined.spec), beamformer

    def with_top_band(
        self,
        extracted: Tensor,
        spec: Tensor,
        examined: Examined,
        beamformer: Beamformer | None,
        call: Call,
    ) -> Tensor:
        """The layer's output, and above it the same sources from the rest of the STFT `spec`."""
        if not self.has_top_band:
            return extracted
        pipeline, frames = self.pipeline(examined.spec, call), checks.frames(call.frames, spec)
        with self.on_backend(spec):
            below = examined.observation or pipeline.examine(examined.spec, frames)
            top = top_band.observe(flatten_batch(spec[..., self.num_bins :, :]), below)
        if self.wpe is not None:
            with sharing(Examined(top.x, top.blocks.lengths, top)):
                top = replace(top, x=self.wpe(top.x, top.blocks.lengths), repair=None)
        references = below.health.order[:, :1]
        if beamformer is not None and call.activity is not None:
            references = beamformer.references.reshape(len(top.x), pipeline.settings.num_sources)
        outputs = extracted.flatten(spec.ndim - 3, -3)  # Each source's images side by side.
        guide = flatten_batch(outputs)
        with self.on_backend(spec):
            y = top_band.extract(
                top, below, guide, references, pipeline.settings, keeps_all=self.keep == "all"
            )
        return torch.cat([extracted, y.reshape(*extracted.shape[:-2], *y.shape[-2:])], -2)

    def synthesize(self, extracted: Tensor, samples: int, lengths: Tensor | None) -> Tensor:
        if extracted.shape[-2] != self.stft.num_bins:
            extracted = _with_bins(extracted, self.stft.num_bins)
        with self.on_backend(extracted):
            return self.stft.inverse(extracted, samples, lengths)

    def pipeline(self, spec: Tensor, call: Call) -> Pipeline:
        """The layer's own stages."""
        options = LayerOptions.of(self.layer).with_sources(call.num_sources)
        hints, is_dry = Hints(activity=call.activity), self.wpe is not None
        return options.pipeline(spec, hints, dry=is_dry, keep=self.keep)

    def on_backend(self, like: Tensor) -> AbstractContextManager[None]:
        return backend.running(self._backend, like.device)

    def fits_operator(self, call: Call) -> bool:
        """Whether a compiler is at work, and may see the layer's stages as one operator."""
        has_more = self.pilot is not None or call.enrollment is not None or self.has_top_band
        if not isinstance(self.layer, FastDIVA) or call.wants_beamformer or has_more:
            return False
        return layer_op.applies(LayerOptions.of(self.layer), Hints(activity=call.activity))

    @property
    def shares_with_wpe(self) -> bool:
        """The paper's layer examines in its own way, and the user's modules know of no other."""
        is_ours = isinstance(self.layer, FastDIVA) and isinstance(self.wpe, WPE)
        return is_ours and not self._is_published

    @property
    def _backend(self) -> str:
        return self.layer.backend if isinstance(self.layer, FastDIVA) else "auto"

    @property
    def _is_published(self) -> bool:
        return isinstance(self.layer, FastDIVA) and LayerOptions.of(self.layer).is_published

    def _examines(self, call: Call) -> bool:
        """Otherwise each module does that for itself."""
        if self.wpe is not None:
            return self.shares_with_wpe
        return isinstance(self.layer, FastDIVA) and not self.fits_operator(call)


def _with_bins(tensor: Tensor, count: int) -> Tensor:
    """Cut off at the top, or filled up with zeros."""
    return nn.functional.pad(tensor, (0, 0, 0, count - tensor.shape[-2]))

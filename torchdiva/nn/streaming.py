"""Semi-online extraction for audio that arrives in chunks."""

import math
import os
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdiva._utils import checks, precision
from torchdiva.functional.common.frames import OVERLAP
from torchdiva.functional.common.layout import flatten_batch
from torchdiva.functional.dereverberation import online_wpe
from torchdiva.functional.echo import loopback as loopbacks
from torchdiva.functional.echo import online as echo
from torchdiva.functional.live.parameters import WINDOW
from torchdiva.nn.front_end import stages_of
from torchdiva.nn.layer import FastDIVA
from torchdiva.nn.layer_options import LayerOptions
from torchdiva.nn.live.following import Following
from torchdiva.nn.live.loading import RATE, load_parts
from torchdiva.nn.live.tracker import Tracker
from torchdiva.nn.online import SemiOnline
from torchdiva.nn.pilot import check_enrollment
from torchdiva.nn.stages import Stages
from torchdiva.nn.stft import REACH, STFT
from torchdiva.nn.trained import storage

__all__ = ["StreamingFrontEnd"]

# A window of 48 ms leaves most of the latency for the time between updates, which sets the cost.
HOP_SECONDS = 0.012
# Few arrays have more channels, and few sound cards fewer samples in a chunk.
USUAL_CHANNELS = 8


class StreamingFrontEnd(nn.Module):
    """Extracts a talker from audio that arrives in chunks, with a bounded delay.

    It runs `SemiOnline` between an STFT and its inverse, for one stream at a time and without
    gradients. Joined, the outputs align with the input, and do not depend on how it was cut.
    Built like this it has no trained part. `StreamingFrontEnd.pretrained` is far better on speech.

    Args:
        sample_rate: In hertz.
        layer: As for `SemiOnline`.
        window: The seconds of the past that each filter is estimated on.
        latency: The most seconds by which the output may lag, computing aside. The less, the more
            often the filter is updated.
        init: As for `FastDIVA`, on the bins of `self.stft`: where each stream starts.
        dereverberate: Aim at the talker's dry speech, at the same latency. The prediction of the
            reverberation takes about four seconds to reach its full length.
        loopback: The channels that hold what the device plays, counted from 0. Their echo is
            subtracted from the others, which are the microphones.

    Examples:
        >>> stream = StreamingFrontEnd(16000)
        >>> parts = [stream(chunk) for chunk in torch.randn(4, 8000).split(1000, -1)]
        >>> torch.cat([*parts, stream.flush()], -1).shape
        torch.Size([1, 8000])
    """

    # For modules that were pickled without them.
    dereverberate = False
    _memory: online_wpe.Memory | None = None
    _heard: Tensor | None = None
    loopback: tuple[int, ...] = ()
    _echo: echo.Memory | None = None
    _enrollment: Tensor | None = None
    _num_bins: int | None = None

    def __init__(
        self,
        sample_rate: int,
        layer: FastDIVA | None = None,
        *,
        window: float = 2.5,
        latency: float = 0.2,
        init: Tensor | None = None,
        dereverberate: bool = False,
        loopback: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.sample_rate = checks.integer("sample_rate", sample_rate, 1000)
        self.stft = STFT.near(HOP_SECONDS * self.sample_rate)
        shift, frames = self._shift(latency, window), round(window / self._hop_seconds)
        self.dereverberate, self.loopback = bool(dereverberate), loopbacks.check(loopback)
        self.online: Any = SemiOnline(layer, window=frames, shift=shift, dry=dereverberate)
        self.init = init
        self.reset()

    @classmethod
    def pretrained(cls, **options: Any) -> "StreamingFrontEnd":
        """A stream that dereverberates, with the trained models that come with the package.

        Args:
            **options: As for `load`.

        Examples:
            >>> stream = StreamingFrontEnd.pretrained()
            >>> torch.cat([stream(torch.randn(4, 8000)), stream.flush()], -1).shape
            torch.Size([1, 8000])
        """
        return cls.load(storage.PRETRAINED_DRY, **options)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        sample_rate: int = RATE,
        latency: float = 0.2,
        keep: str | None = None,
        enrollment: Tensor | None = None,
        loopback: Sequence[int] | None = None,
        ref_channel: int | str | None = None,
        backend: str = "auto",
    ) -> "StreamingFrontEnd":
        """A trained stream, with a model of your own.

        Args:
            path: A dereverberating model that `FrontEnd.load` opens, such as one from
                `torchdiva finetune`, or a checkpoint of `training.StreamEnhancement`.
            sample_rate: That of your audio. The output has nothing above 8 kHz.
            latency: As for `StreamingFrontEnd`.
            keep: "one" keeps the loudest talker, and "all" whoever speaks. None is as stored.
            enrollment: (channel, time), or one for each item of a batch: a second or two from the
                same array, with any voice from the wanted place. Whoever speaks from there is kept.
            loopback: As for `StreamingFrontEnd`.
            ref_channel: As for `FastDIVA`, among the microphones. None is as stored.
            backend: As for `FastDIVA`.
        """
        given = {} if ref_channel is None else {"ref_channel": ref_channel}
        front_end, postfilter = load_parts(
            path, sample_rate=sample_rate, keep=keep, backend=backend, **given
        )
        if enrollment is not None:
            check_enrollment(enrollment, enrollment)
            if front_end.keep == "all":
                raise ValueError("Expected no enrollment with keep='all', found one.")
        stream = cls(sample_rate, dereverberate=True, loopback=loopback)
        stream.stft, stream._num_bins = front_end.stft, stages_of(front_end).num_bins
        tracker = Tracker(front_end.layer, keep=front_end.keep, pilot=front_end.pilot)
        shift = stream._shift(latency, WINDOW.recent_seconds)
        stream.online, stream._enrollment = Following(tracker, postfilter, shift), enrollment
        return stream

    def reset(self) -> None:
        """Forget the stream, and what it has not output yet."""
        self._samples: Tensor | None = None  # From the start of the next frame on.
        self._state: Any = None  # That of `self.online`.
        self._memory = self._heard = self._echo = None
        self._spectra: list[Tensor] = []  # The output frames that later samples still need.
        self._skip = 0  # The samples of those frames that are out already.

    @torch.no_grad()
    def forward(self, chunk: Tensor) -> Tensor:
        """Take the next chunk, (..., channel, time), and return what is ready, (..., source, time).

        The chunk may have any length, and the result may be empty.
        """
        checks.signal("chunk", chunk, ("channel", "time"))
        if chunk.is_complex():
            raise TypeError(f"Expected a real chunk, found {chunk.dtype}.")
        chunk, hop, shift = chunk.to(precision.real_dtype(chunk)), self._hop, self.online.shift
        if self._samples is None:
            self._check_first(chunk)
            self._samples = chunk.new_zeros(*chunk.shape[:-1], REACH * hop)
        checks.continues("chunk", chunk, self._samples)
        samples, outputs = torch.cat([self._samples, chunk], -1), [self._nothing(chunk)]
        while samples.shape[-1] >= (needed := (shift + OVERLAP - 1) * hop):
            self._extract(self._analyze(samples[..., :needed])[..., :shift])
            outputs.append(self._finished_samples())
            samples = samples[..., shift * hop :]
        self._samples = samples.clone()
        return torch.cat(outputs, -1)

    @torch.no_grad()
    def flush(self) -> Tensor:
        """End the stream and give the rest of its output. The next chunk begins a new one."""
        if self._samples is None:
            return torch.empty(self.online.layer.num_sources, 0)
        self._extract(self._analyze(self._samples))
        if isinstance(self.online, SemiOnline):
            self._spectra.append(self.online.flush(self._state))
        spectra = torch.cat(self._spectra, -1)
        count = (spectra.shape[-1] - 1) * self._hop + self._samples.shape[-1] % self._hop
        output = self._stages.synthesize(spectra, count, None)[..., self._skip :]
        self.reset()
        return output

    def extra_repr(self) -> str:
        shown = ", dereverberate=True" * self.dereverberate
        shown += f", loopback={list(self.loopback)}" * bool(self.loopback)
        return f"sample_rate={self.sample_rate}{shown}"

    @property
    def _hop(self) -> int:
        return self.stft.hop_length

    @property
    def _hop_seconds(self) -> float:
        return self._hop / self.sample_rate

    @property
    def _stages(self) -> Stages:
        stft, layer, bins = self.stft, self.online.layer, self._num_bins or self.stft.num_bins
        return Stages(sample_rate=self.sample_rate, stft=stft, num_bins=bins, layer=layer)

    def _shift(self, latency: float, window: float) -> int:
        """The frames from one update to the next."""
        hop = self._hop_seconds
        if not OVERLAP * hop <= latency <= window < math.inf:
            raise ValueError(
                f"Expected a latency from {OVERLAP * hop:.3g} s up to the window of {window} s, "
                f"found {latency}."
            )
        return max(int(latency / hop) - (OVERLAP - 1), 1)

    def _check_first(self, chunk: Tensor) -> None:
        """So that a mistake shows at once, and not when the first update is due."""
        channels, samples = chunk.shape[-2:]
        if channels > USUAL_CHANNELS and 0 < samples < channels:
            warnings.warn(
                f"The stream takes this chunk for {channels} channels of {samples} samples. If its "
                "channels come last, call `reset`, and pass `chunk.mT`.",
                stacklevel=6,
            )
        microphones, _ = loopbacks.split(chunk, self.loopback)
        LayerOptions.of(self.online.layer).check_reference(microphones.shape[-2])
        if (clip := self._clip(channels)) is not None:
            check_enrollment(clip.to(chunk.device), microphones)

    def _clip(self, channels: int) -> Tensor | None:
        if self._enrollment is None:
            return None
        return loopbacks.microphones_of_clip(self._enrollment, self.loopback, channels)

    def _analyze(self, samples: Tensor) -> Tensor:
        """The frames from the next one on, from samples that start half a window before it."""
        if self._state is None:  # The stream starts here, and those samples are not its own.
            samples = samples[..., REACH * self._hop :]
        spec = self._stages.to_layer(self._stages.analyze(samples, None))
        return spec if self._state is None else spec[..., REACH:]

    @torch.inference_mode()  # An update is small enough for autograd's bookkeeping to count.
    def _extract(self, spec: Tensor) -> None:
        clip = self._clip(spec.shape[-3]) if self._state is None else None
        spec = self._without_wind(self._without_echo(spec))
        if isinstance(self.online, Following):
            output, self._state = self._follow(spec, clip)
        else:
            init = self.init if self._state is None else None
            output, self._state = self.online(self._dry(spec), self._state, init=init)
        self._spectra.append(output)

    def _follow(self, spec: Tensor, clip: Tensor | None) -> tuple[Tensor, Any]:
        if self._state is not None:
            return self.online(spec, self._state)
        if clip is not None:
            clip = self._stages.to_layer(self._stages.analyze(clip.to(spec.device), None))
        return self.online(spec, self.online.start(spec, clip))

    def _dry(self, spec: Tensor) -> Tensor:
        if not self.dereverberate:
            return spec
        with self._stages.on_backend(spec):
            dry, self._memory = online_wpe.advance(flatten_batch(spec), self._memory)
        return dry.reshape(spec.shape)

    def _without_echo(self, spec: Tensor) -> Tensor:
        if not self.loopback:
            return spec
        microphones, played = loopbacks.split(spec, self.loopback, -3)
        with self._stages.on_backend(spec):
            signals = flatten_batch(microphones), flatten_batch(played)
            residual, self._echo = echo.advance(*signals, self._echo, self._hop_seconds)
        return residual.reshape(microphones.shape)

    def _without_wind(self, spec: Tensor) -> Tensor:
        """Gusts show only over seconds, so new frames are judged with the window before them."""
        heard = spec if self._heard is None else torch.cat([self._heard, spec], -1)
        self._heard = heard[..., -self.online.window :]
        return self._stages.suppress_wind(heard, None)[..., -spec.shape[-1] :]

    @torch.inference_mode()
    def _finished_samples(self) -> Tensor:
        """Those that no later frame will overlap."""
        spectra, hop = torch.cat(self._spectra, -1), self._hop
        frames = spectra.shape[-1]
        stop, dropped = max(frames - REACH, 0) * hop, max(frames - (OVERLAP - 1), 0)
        output = self._stages.synthesize(spectra, (frames - 1) * hop, None)[..., self._skip : stop]
        self._spectra, self._skip = [spectra[..., dropped:]], stop - dropped * hop
        return output

    def _nothing(self, chunk: Tensor) -> Tensor:
        microphones = chunk.shape[-2] - len(self.loopback)
        sources = LayerOptions.of(self.online.layer).output_axes(microphones)
        return chunk.new_empty(*chunk.shape[:-2], *sources, 0)

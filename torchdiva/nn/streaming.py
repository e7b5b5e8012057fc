"""Semi-online extraction for audio that arrives in chunks."""

import math

import torch
from torch import Tensor, nn

from torchdiva._utils import checks, precision
from torchdiva.functional.common.frames import OVERLAP
from torchdiva.functional.common.layout import flatten_batch
from torchdiva.functional.dereverberation import online_wpe
from torchdiva.nn.layer import FastDIVA
from torchdiva.nn.layer_options import LayerOptions
from torchdiva.nn.online import OnlineState, SemiOnline
from torchdiva.nn.stages import Stages
from torchdiva.nn.stft import REACH, STFT

__all__ = ["StreamingFrontEnd"]

# A window of 48 ms leaves most of the latency for the time between updates, which sets the cost.
HOP_SECONDS = 0.012


class StreamingFrontEnd(nn.Module):
    """Extracts a talker from audio that arrives in chunks, with a bounded delay.

    It runs `SemiOnline` between an STFT and its inverse, for one stream at a time and without
    gradients. Joined, the outputs align with the input, and do not depend on how it was cut.

    Args:
        sample_rate: In hertz.
        layer: As for `SemiOnline`.
        window: The seconds of the past that each filter is estimated on.
        latency: The most seconds by which the output may lag, computing aside. The less, the more
            often the filter is updated.
        init: As for `FastDIVA`, on the bins of `self.stft`: where each stream starts.
        dereverberate: Aim at the talker's dry speech, at the same latency. The prediction of the
            reverberation takes about four seconds to reach its full length.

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

    def __init__(
        self,
        sample_rate: int,
        layer: FastDIVA | None = None,
        *,
        window: float = 2.5,
        latency: float = 0.2,
        init: Tensor | None = None,
        dereverberate: bool = False,
    ) -> None:
        super().__init__()
        self.sample_rate = checks.integer("sample_rate", sample_rate, 1000)
        self.stft = STFT.near(HOP_SECONDS * self.sample_rate)
        hop = self.stft.hop_length / self.sample_rate
        if not OVERLAP * hop <= latency <= window < math.inf:
            raise ValueError(
                f"Expected a latency from {OVERLAP * hop:.3g} s up to the window of {window} s, "
                f"found {latency}."
            )
        shift = max(int(latency / hop) - (OVERLAP - 1), 1)
        self.dereverberate = bool(dereverberate)
        self.online = SemiOnline(layer, window=round(window / hop), shift=shift, dry=dereverberate)
        self.init = init
        self.reset()

    def reset(self) -> None:
        """Forget the stream, and what it has not output yet."""
        self._samples: Tensor | None = None  # From the start of the next frame on.
        self._state: OnlineState | None = None
        self._memory = self._heard = None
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
        state = self._extract(self._analyze(self._samples))
        spectra = torch.cat([*self._spectra, self.online.flush(state)], -1)
        count = (spectra.shape[-1] - 1) * self._hop + self._samples.shape[-1] % self._hop
        output = self._stages.synthesize(spectra, count, None)[..., self._skip :]
        self.reset()
        return output

    def extra_repr(self) -> str:
        return f"sample_rate={self.sample_rate}" + ", dereverberate=True" * self.dereverberate

    @property
    def _hop(self) -> int:
        return self.stft.hop_length

    @property
    def _stages(self) -> Stages:
        stft, layer = self.stft, self.online.layer
        return Stages(sample_rate=self.sample_rate, stft=stft, num_bins=stft.num_bins, layer=layer)

    def _analyze(self, samples: Tensor) -> Tensor:
        """The frames from the next one on, from samples that start half a window before it."""
        if self._state is None:  # The stream starts here, and those samples are not its own.
            samples = samples[..., REACH * self._hop :]
        spec = self._stages.analyze(samples, None)
        return spec if self._state is None else spec[..., REACH:]

    @torch.inference_mode()  # An update is small enough for autograd's bookkeeping to count.
    def _extract(self, spec: Tensor) -> OnlineState:
        init = self.init if self._state is None else None
        spec = self._without_wind(spec)
        if self.dereverberate:
            with self._stages.on_backend(spec):
                dry, self._memory = online_wpe.advance(flatten_batch(spec), self._memory)
            spec = dry.reshape(spec.shape)
        output, self._state = self.online(spec, self._state, init=init)
        self._spectra.append(output)
        return self._state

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
        sources = LayerOptions.of(self.online.layer).output_axes(chunk.shape[-2])
        return chunk.new_empty(*chunk.shape[:-2], *sources, 0)

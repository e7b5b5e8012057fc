"""FastDIVA with the pretrained model, on an excerpt of the recording.

Unlike a delay, a separating vector sees the whole transfer function, and needs no moment at which
its talker is the loudest. Nobody listens to these outputs, so one bin of each sub-band will do.
"""

from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.diarization.independence import Outputs
from torchdiva.diarization.parameters import INDEPENDENCE, SEPARATION
from torchdiva.diarization.spectra import Spectra
from torchdiva.functional.common.algebra import FAINT
from torchdiva.functional.common.bands import middle_bins
from torchdiva.functional.common.context import Context, Reference, describe
from torchdiva.functional.common.settings import DRY_SPEECH, SolverSettings
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.dereverberation import wpe
from torchdiva.functional.postprocessing import wiener
from torchdiva.functional.preprocessing.whitening import Basis, whitened_mixture
from torchdiva.functional.solver import initialization, schemes
from torchdiva.functional.solver.subband_init import subband_edges
from torchdiva.functional.strategies.strategy import Hints
from torchdiva.kernels.blocks import Blocks
from torchdiva.nn.layer_options import LayerOptions
from torchdiva.nn.trained import storage

# Those that the model was trained on. They have nearly the same frequencies at every sample rate.
NUM_BINS = DRY_SPEECH.bins(8000)


@dataclass(frozen=True)
class Excerpt:
    """Dereverberated and whitened."""

    mixture: Mixture
    basis: Basis
    reference: Reference
    settings: SolverSettings

    @staticmethod
    def of(spectra: Spectra) -> "Excerpt":
        """From every frame of the STFT."""
        observation, x = spectra.observation, spectra.observation.x
        edges = subband_edges(NUM_BINS, SEPARATION.subbands, x.device)
        bins = middle_bins(edges)
        x = pad(x[:, :, bins[bins < x.shape[2]]], (0, 0, 0, int((bins >= x.shape[2]).sum())))
        settings = _pretrained(x.device).pipeline(x, Hints(), dry=True).settings
        blocks = Blocks.by_size(observation.blocks.lengths, x, settings.tuning.block_frames)
        wet = replace(observation, x=x.contiguous(), blocks=blocks)
        dry = replace(wet, x=wpe.dereverberate(wet, wpe.Prediction()))

        mixture, basis = whitened_mixture(dry, settings.tuning, is_real=False)
        reference = Reference.of(mixture, basis.microphones[:, :1], None)
        spectrum = reference.spectrum / (reference.spectrum * edges.diff()[:, None]).sum()
        reference = replace(reference, spectrum=spectrum, subband_edges=edges)
        return Excerpt(mixture, basis, reference, settings)

    def separate(self, count: int) -> Tensor:
        """So many separating vectors, for the microphones' own signals."""
        settings = replace(self.settings, num_iterations=SEPARATION.iterations)
        start = self.basis.microphones[:, :count]
        w, _ = schemes.symmetric(self.mixture, self.reference, None, start, settings)
        return self.basis.restore_filters(w)

    def find_voices(self, count: int, *, is_told: bool) -> tuple[Tensor, Outputs]:
        """Those among so many sources. If more talkers are told of, faint ones need no proof."""
        outputs = self.listen(filters := self.separate(count))
        rows = outputs.voices(lambda row: is_told or self.is_speech(filters[:, [row]]))
        return filters[:, rows], outputs.only(rows)

    def listen(self, filters: Tensor) -> Outputs:
        """The `filters` may be those of another excerpt."""
        context = self._describe(filters)
        source, rest = context.split()
        return self._outputs(self._masks(context, source, rest), source)

    def is_speech(self, filters: Tensor) -> bool:
        """Whether this one output has a talker's power, and is speech when heard by itself."""
        context = self._describe(filters)
        source, _ = context.split()
        power = self._outputs(torch.ones_like(source), source).powers.mean()
        if power < INDEPENDENCE.min_power:
            return False
        rest = INDEPENDENCE.steady_rest
        alone = source * ((1 - rest) / (source.mean(-1, keepdim=True) + FAINT))
        heard = self._outputs(self._masks(context, alone, torch.full_like(alone, rest)), source)
        is_clear = heard.peaks() > INDEPENDENCE.clear_peak
        return bool(is_clear and heard.powers.mean() > INDEPENDENCE.min_speech * power)

    def _describe(self, filters: Tensor) -> Context:
        w = initialization.in_basis(filters, self.basis, fallback=torch.zeros_like(filters))
        return describe(self.mixture, self.reference, self.mixture.normalize(w))

    def _masks(self, context: Context, source: Tensor, rest: Tensor) -> Tensor:
        masks = wiener.model_mask(self.settings.source_model, context, source, rest)
        return masks if self.mixture.counted is None else masks * self.mixture.counted

    def _outputs(self, masks: Tensor, source: Tensor) -> Outputs:
        edges = self.reference.subband_edges
        assert edges is not None
        return Outputs.of(masks[0], source[0], self.reference.spectrum[0, 0], edges)


@cache
def _pretrained(device: torch.device) -> LayerOptions:
    with torch.device("cpu"):
        return LayerOptions.of(
            storage.load(storage.PRETRAINED_DRY, {}).layer.to(device).requires_grad_(False)
        )

"""Carrying the filters from one window to the next, so that each keeps its talker."""

import torch
from torch import Tensor

from torchdiva.functional.common.frames import OVERLAP
from torchdiva.nn.beamformer import Beamformer
from torchdiva.nn.long_form.parameters import CARRYING


class FilterCarrier:
    """Holds each source's filters from the last window in which it was heard.

    Filters that were estimated during a pause fit the noise, and lead the next window to anyone.
    """

    def __init__(self) -> None:
        self.filters: Tensor | None = None
        self._levels = self._spectrum = self._threshold = torch.empty(0)

    def update(self, beamformer: Beamformer, spec: Tensor, extracted: Tensor) -> None:
        """Take note of a window: its (channel, freq, frame) `spec`, and what was `extracted`."""
        filters = beamformer.next_init
        levels = _output_power(filters, spec)
        spectrum = _power(_thinned(extracted))
        spectrum = spectrum.reshape(len(filters), -1, spec.shape[1]).sum(dim=1)
        threshold = torch.full_like(levels[:, 0], CARRYING.presence)
        if self.filters is not None:
            absent = self._presence(_output_power(self.filters, spec)) < self._threshold
            filters = torch.where(absent[:, None, None], self.filters, filters)
            levels = torch.where(absent[:, None], self._levels, levels)
            spectrum = torch.where(absent[:, None], self._spectrum, spectrum)
            threshold = torch.where(absent, CARRYING.lapse * self._threshold, threshold)
        self.filters, self._levels = filters, levels
        self._spectrum, self._threshold = spectrum, threshold

    def _presence(self, levels: Tensor) -> Tensor:
        """From 0 to 1 for each source. NaN, which is never absent, if none was heard so far."""
        shares = (levels / self._levels).nan_to_num().clamp(max=1)
        return (shares * self._spectrum).sum(dim=-1) / self._spectrum.sum(dim=-1)


def _output_power(filters: Tensor, spec: Tensor) -> Tensor:
    return _power(torch.einsum("sfc,cft->sft", filters.conj(), _thinned(spec)))


def _thinned(spec: Tensor) -> Tensor:
    """The frames that do not overlap are enough to measure a level."""
    return spec[..., ::OVERLAP]


def _power(spec: Tensor) -> Tensor:
    return spec.abs().square().mean(dim=-1)

"""From a mixture to the filters that extract its sources."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchdiva.functional import guidance, listening, scouting
from torchdiva.functional.algebra import divide, select, trace
from torchdiva.functional.bypass import Bypass
from torchdiva.functional.faults import MIN_BINS
from torchdiva.functional.health import Health, judge, loudness
from torchdiva.functional.kernels import Kernels
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.repair import Repair, mend
from torchdiva.functional.schemes import SCHEMES, scouted
from torchdiva.functional.settings import Solver
from torchdiva.functional.towers import Towers
from torchdiva.functional.whitening import Basis, whiten
from torchdiva.kernels.modes import is_transforming
from torchdiva.kernels.plain import safe_to_divide_by
from torchdiva.kernels.remembering import remembering

SCALINGS = ("reference", "unit", "images")
BEAM_STEPS = 4


@dataclass(frozen=True)
class Solution:
    """The solver's result in its own basis, from which the vectors for x follow on demand.

    Attributes:
        repair: What x must go through before the filters, if anything.
        repaired: x after it.
        last_iterate: The vectors at which the iterations ended.
    """

    health: Health
    repair: Repair | None
    repaired: Tensor
    mixture: Mixture
    basis: Basis
    last_iterate: Tensor
    output: listening.Output
    scaling: str
    iterations: Tensor

    def separating(self) -> Tensor:
        """w, such that wᴴx has unit variance."""
        w = self.basis.restore_filters(self.mixture.normalize(self.output.sources))
        return divide(w, self.basis.peak).expand(-1, -1, -1, self.mixture.covariances.shape[3], -1)

    def next_init(self) -> Tensor:
        """The last iterate as vectors for x, one for all blocks."""
        w = self.last_iterate
        w = w if w.shape[3] == 1 else self.mixture.blocks.average(w)
        return divide(self.basis.restore_filters(w), self.basis.peak)[:, :, :, 0]

    def mixing(self) -> Tensor:
        """aᵗ (`eq:orthogonalconstraint`, `eq:OGCinoriginaldomain`)."""
        w = self.mixture.normalize(self.output.sources)
        mixing = self.mixture.mixing(w, self.mixture.covariances)
        return self.basis.restore_mixing(mixing) * self.basis.peak

    def filters(self) -> Tensor:
        """The filters of the output, with the listeners of each source side by side."""
        if self.scaling == "unit":
            return self.separating()
        filters = self.basis.restore_filters(torch.stack(self.output.filters, 2).flatten(1, 2))
        gain = self.health.gain
        if self.scaling == "images" or self.mixture.kernels.is_surely_none(gain != 1):
            return filters
        return filters * gain[:, None, None, None, None]

    def bypass(self) -> Bypass | None:
        """None if all frames surely counted, or the output has no microphone's scale."""
        mixture, health, towers = self.mixture, self.health, self.mixture.towers
        if self.scaling == "unit" or mixture.counted is None:
            return None
        transient = health.transient & mixture.blocks.valid[:, 0, 0]
        bypass = partial(Bypass, transient=transient, counted=health.counted)
        gain = health.gain[:, None, None, None]
        if self.scaling != "images":
            gains = gain if towers is None else gain * towers.spectrum_gains[..., 0]
            return bypass(health.reference, gains)
        if towers is None:
            return bypass(None, torch.ones_like(gain))
        return bypass(None, towers.gains(self.basis.microphones, mixture.kernels)[..., 0])

    def gains(self) -> Tensor | None:
        """For each of the `filters`, bin and frame, if their output is to be weighted."""
        if self.scaling == "unit" or self.output.gains is None:
            return None
        return self.output.gains.repeat_interleave(len(self.output.filters), 1)


@remembering
def solve(
    x: Tensor,
    kernels: Kernels,
    mask: Tensor | None,
    init: Tensor | None,
    solver: Solver,
    earlier: Health | None = None,
    activity: Tensor | None = None,
) -> Solution:
    """Judge, repair, whiten, iterate, and resolve the scale that separation leaves open.

    With `activity`, guidance takes the place of the iterations.
    """
    if is_transforming():  # Unlike the operators' derivatives, torch's own would read the padding.
        x = torch.where(kernels.blocks.valid, x, 0)
    tuning, (peak, energy) = solver.tuning, loudness(kernels, x.detach())
    health = judge(
        x,
        kernels,
        peak,
        energy,
        ref_channel=solver.ref_channel,
        block_frames=tuning.block_frames,
        by_frame=tuning.is_robust,
        earlier=earlier,
        in_full=solver.reports,
    )
    repair = None
    if tuning.is_robust:
        x, repair = mend(x, health, kernels, peak, tuning.block_frames)
        health = repair.health
    mixture, basis = observe(x, kernels, peak, health, solver)
    starts = select(basis.microphones, health.order[:, : solver.num_sources], 1)
    reference = starts[:, :1]
    listeners = list(basis.microphones.split(1, 1)) if solver.scaling == "images" else [reference]
    solution = partial(Solution, health, repair, x, mixture, basis)
    if activity is not None:
        output = guidance.listen(mixture, activity, reference, listeners, health, solver)
        none = health.order.new_zeros(output.sources.shape[:2])
        return solution(output.sources, output, solver.scaling, none)
    if tuning.is_dry and solver.num_sources == 1:
        starts = loudest_beam(mixture, basis, reference)
    if init is not None:
        starts = starts_from(init, basis, fallback=starts)
    if mask is not None:
        mask = torch.where(kernels.blocks.valid, mask, 0).clamp(0, 1)

    scouts = mask is None and init is None and scouting.is_suited(mixture, solver)
    scheme = scouted if scouts else SCHEMES[solver.scheme]
    last, iterations = scheme(mixture, reference, mask, starts, solver)
    output = listening.listen(mixture, last, reference, listeners, mask, health, solver)
    return solution(last, output, solver.scaling, iterations)


def observe(
    x: Tensor, kernels: Kernels, peak: Tensor, health: Health, solver: Solver
) -> tuple[Mixture, Basis]:
    """The whitened mixture of the frames that count, with its towering bins marked."""
    tuning = solver.tuning
    if not tuning.is_robust or x.shape[2] < MIN_BINS:
        return whiten(x, kernels, peak, tuning.loading, solver.is_real)
    counts_all = kernels.is_surely_none(kernels.blocks.valid[:, 0, 0] & ~health.counted)
    counted = None if counts_all else health.counted[:, None, None]
    peak = safe_to_divide_by(peak * health.amplitude)
    mixture, basis = whiten(x, kernels, peak, tuning.loading, solver.is_real, counted)
    reference = select(basis.microphones, health.order[:, :1], 1)
    spectrum = mixture.variance(reference, mixture.covariance.detach())
    towers = Towers.of(mixture.x, reference, spectrum, health.telling, kernels, tuning.block_frames)
    return replace(mixture, towers=towers, counted=counted), basis


def loudest_beam(mixture: Mixture, basis: Basis, reference: Tensor) -> Tensor:
    """Nearly the principal component, from which the louder talker is found more often."""
    gram = mixture.kernels.multiply(basis.lower.mH, basis.lower)
    step = mixture.kernels.multiply(divide(gram, trace(gram)[..., None]), mixture.covariance)
    return mixture.kernels.power_steps(step, mixture.normalize(reference), BEAM_STEPS)


def starts_from(init: Tensor, basis: Basis, fallback: Tensor) -> Tensor:
    """The user's vectors, of any scale, in the solver's basis. Zero vectors take the fallback."""
    size = init.detach().abs().amax(-1, keepdim=True)
    largest = size.amax(1, keepdim=True).clamp_min(torch.finfo(size.dtype).tiny)
    return torch.where(size == 0, fallback, basis.whiten_filters(divide(init, largest)))

"""One fit of WPE: the weighted least-squares prediction of x from its past, with a derivative."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import Function

from torchdiva._utils import modes
from torchdiva.functional.common.algebra import squared
from torchdiva.kernels import backend, numerics, ops
from torchdiva.kernels.blocks import Blocks


class Fit(NamedTuple):
    """G = R⁻¹ Σ r z xᴴ as one filter for each channel, where R is Σ r z zᴴ with a loaded diagonal.

    Attributes:
        loads: What each row's diagonal entry is loaded with.
        slopes: How fast that grows with the entry.
    """

    filters: Tensor
    loaded: Tensor
    loads: Tensor
    slopes: Tensor

    @staticmethod
    def of(statistics: Tensor, rows: int, loading: float) -> "Fit":
        """From what `measure` gives for so many rows of z."""
        past, cross = statistics[..., :rows, :rows], statistics[..., :rows, rows:]
        diagonal = past.diagonal(dim1=-2, dim2=-1).real
        # Less what the solver adds itself, so that both precisions solve the same system.
        margin = numerics.margin(diagonal.dtype)[0]
        load = ((loading - margin) * diagonal).clamp_min(numerics.IDLE_LOAD)
        loaded = past.clone(memory_format=torch.contiguous_format)
        loaded.diagonal(dim1=-2, dim2=-1).add_(load)
        slopes = margin + (loading - margin) * (load > numerics.IDLE_LOAD).to(load.dtype)
        return Fit(_as_filters(ops.solve(loaded, cross)), loaded, load + margin * diagonal, slopes)

    def solve(self, correlations: Tensor) -> Tensor:
        """R⁻¹ times correlations with z, which are laid out as filters are."""
        return _as_filters(ops.solve(self.loaded, correlations.movedim(1, -1)[:, None]))

    def refinement(self, filters: Tensor, correlations: Tensor) -> Tensor:
        """A step of iterative refinement, from the correlations of the filters' residual with z.

        Single precision finds filters to 3·10⁻³, which will do for an output but not a gradient.
        """
        return self.solve(correlations.to(filters.dtype) - self.loads * filters)


def measure(x: Tensor, weights: Tensor, taps: Tensor, blocks: Blocks) -> Tensor:
    """Σ r u uᴴ, where u is z followed by x."""
    channels = torch.arange(x.shape[1], device=x.device).expand(len(x), -1)
    present = torch.stack([channels, torch.zeros_like(channels)], -1)
    return ops.delayed_covariance(x, weights, torch.cat([taps, present], 1), blocks)


def predict(x: Tensor, weights: Tensor, taps: Tensor, blocks: Blocks, loading: float) -> Tensor:
    """Gᴴz, for the G that is best under the weights r."""
    if modes.wants_gradient(x, weights) and modes.is_eager(x, weights):
        return _Prediction.apply(x, weights, taps, blocks, loading)
    return _fit_and_predict(x, weights, taps, blocks, loading)[0]


def _fit_and_predict(
    x: Tensor, weights: Tensor, taps: Tensor, blocks: Blocks, loading: float
) -> tuple[Tensor, Fit]:
    fit = Fit.of(measure(x, weights, taps, blocks), taps.shape[1], loading)
    return ops.delayed_project(fit.filters, x, taps, blocks), fit


class _Prediction(Function):
    """The derivative by the normal equations Σ r z yᴴ = load · G, where y = x − Gᴴz.

    For the gradient g of Gᴴz, let A = R⁻¹ Σ z gᴴ and v = Aᴴz. Then the loss changes as
    Re Σ (gᴴGᴴz + r vᴴy) − Re tr(Aᴴ load G) does with G and A held still. That takes a few passes as
    cheap as the prediction, where the derivative of the statistics would take a matrix for each
    frame, and would lose its digits in differences.
    """

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weights: Tensor, taps: Tensor, blocks: Blocks, loading: float
    ) -> Tensor:
        late, fit = _fit_and_predict(x, weights, taps, blocks, loading)
        # These sums nearly cancel, and the later stages magnify their error.
        precise = x.dtype if x.device.type == "mps" else torch.complex128
        signals = x.to(precise), (weights * (x - late)).to(precise)
        step = fit.refinement(fit.filters, ops.delayed_correlate(*signals, taps, blocks))
        ctx.save_for_backward(x, weights, taps, *fit._replace(filters=fit.filters + step))
        ctx.settings, ctx.backend = (blocks, loading), backend.current()
        # The step also makes up for rounding in `late`, which projecting afresh would bring back.
        return late.add_(ops.delayed_project(step, x, taps, blocks))

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> Any:
        (x, weights, taps, *fit), (blocks, _) = ctx.saved_tensors, ctx.settings
        with backend.running(ctx.backend, g.device):
            if not torch.is_grad_enabled():
                return *_gradients(g, x, weights, taps, blocks, Fit(*fit)), None, None, None
            inputs = [x, weights, taps, *ctx.settings]
            found = ops.gradients_by_definition(lambda *i: _fit_and_predict(*i)[0], (g,), inputs)
            return tuple(found)


def _gradients(
    g: Tensor, x: Tensor, weights: Tensor, taps: Tensor, blocks: Blocks, fit: Fit
) -> tuple[Tensor, Tensor]:
    """For x and for the weights."""
    channels, filters = x.shape[1], fit.filters

    def project(adjoint: Tensor) -> tuple[Tensor, Tensor]:
        """v, and g − r v."""
        v = ops.delayed_project(adjoint, x, taps, blocks)
        return v, torch.addcmul(g, weights, v, value=-1)

    adjoint = fit.solve(ops.delayed_correlate(x, g, taps, blocks))
    adjoint += fit.refinement(adjoint, ops.delayed_correlate(x, project(adjoint)[1], taps, blocks))
    (v, residual), y = project(adjoint), x - ops.delayed_project(filters, x, taps, blocks)
    signals = torch.cat([weights * y, residual], 1)
    for_x = ops.delayed_adjoint(torch.cat([adjoint, filters], 1), signals, taps, blocks, channels)
    for_x.addcmul_(weights, v)
    for_weights = (y.conj() * v).real.sum(1, keepdim=True)

    # The load follows the diagonal Σ r |z|².
    for_diagonal = -fit.slopes * (adjoint.conj() * filters).real.sum(1, keepdim=True)
    for_diagonal, power = for_diagonal.to(x.dtype), squared(x).to(x.dtype)
    for_weights += ops.delayed_project(for_diagonal, power, taps, blocks).real
    for_power = ops.delayed_adjoint(for_diagonal, weights.to(x.dtype), taps, blocks, channels)
    return for_x.addcmul_(for_power, x, value=2), for_weights


def _as_filters(columns: Tensor) -> Tensor:
    return columns[:, 0].movedim(-1, 1)

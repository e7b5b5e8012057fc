"""The FastDIVA layer: its arguments and their checks. `functional.pipeline` has its stages."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdiva._utils import checks
from torchdiva.functional.solver.schemes import SCHEMES
from torchdiva.functional.strategies.strategy import Hints
from torchdiva.kernels import backend as backends
from torchdiva.nn.beamformer import Beamformer, EstimatedBeamformer
from torchdiva.nn.examined import observation_of
from torchdiva.nn.exporting import layer_op
from torchdiva.nn.layer_options import LayerOptions
from torchdiva.source_models import Rational, Speech

__all__ = ["FastDIVA"]

ITERATIONS_FOR_ONE = 4
ITERATIONS_FOR_SEVERAL = 12
SCALINGS = ("reference", "unit", "images")


class FastDIVA(nn.Module):
    """Blind extraction of sources that may move, by a fixed number of Newton iterations.

    The defaults are tuned for speech; `published` gives the algorithm of the paper. The layer keeps
    no state, and has no parameters but those of its source model.

    Args:
        num_sources: How many sources to extract, at most one for each channel.
        num_blocks: How many blocks each item is divided into; a source may move from one to the
            next. None gives each item as many as it takes for blocks of at most 48 frames, or
            96 if the call says `dry`.
        num_iterations: None is 4 for one source and 12 for several.
        scheme: How several sources are kept apart: "symmetric", "block_deflation" or "deflation".
            For one source, all three are the paper's one-unit algorithm.
        source_model: A module as `torchdiva.source_models` describes. None is `Speech()`.
        ref_channel: The microphone at which the sources are heard. If it fails for long, the next
            good one stands in. "auto" is the first unless another is clearly better, and with an
            `activity` is chosen for each talker.
        hessian: "measured" converges faster on speech; "paper" also finds sub-Gaussian sources,
            and goes with `Rational`. Under a mask the Hessian is always measured.
        refine: Whether to end with a Wiener filter for each block.
        scaling: "reference" gives each source as heard at `ref_channel`, "unit" at unit variance in
            every bin, and "images" at all microphones, on a channel axis after the source axis.
        checkpoint: Whether backward recomputes each iteration rather than keeping it in memory.
        backend: "auto" runs "fused" loops on the CPU, "triton" kernels on a CUDA device, and
            "plain" torch elsewhere or without their compiler. Each of those names insists on one.

    Examples:
        >>> spec = torch.randn(2, 4, 129, 100, dtype=torch.complex64)
        >>> FastDIVA()(spec, lengths=torch.tensor([100, 70])).shape
        torch.Size([2, 1, 129, 100])
    """

    def __init__(
        self,
        num_sources: int = 1,
        num_blocks: int | None = None,
        num_iterations: int | None = None,
        scheme: str = "symmetric",
        source_model: nn.Module | None = None,
        ref_channel: int | str = 0,
        *,
        hessian: str = "measured",
        refine: bool = True,
        scaling: str = "reference",
        checkpoint: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.num_sources = checks.integer("num_sources", num_sources, 1)
        if num_iterations is None:
            num_iterations = ITERATIONS_FOR_ONE if num_sources == 1 else ITERATIONS_FOR_SEVERAL
        if not isinstance(source_model, nn.Module | None):
            raise TypeError(f"Expected source_model to be an nn.Module, found {source_model!r}.")
        self.num_blocks = (
            None if num_blocks is None else checks.integer("num_blocks", num_blocks, 1)
        )
        self.num_iterations = checks.integer("num_iterations", num_iterations, 0)
        self.scheme = checks.choice("scheme", scheme, SCHEMES)
        self.source_model = Speech() if source_model is None else source_model
        self.ref_channel = checks.channel("ref_channel", ref_channel)
        self.hessian = checks.choice("hessian", hessian, ("measured", "paper"))
        self.refine = bool(refine)
        self.scaling = checks.choice("scaling", scaling, SCALINGS)
        self.checkpoint = bool(checkpoint)
        self.backend = checks.choice("backend", backend, backends.NAMES)
        self._is_published = False

    @classmethod
    def published(
        cls,
        num_sources: int = 1,
        num_blocks: int = 1,
        num_iterations: int = 10,
        scheme: str = "symmetric",
        *,
        source_model: nn.Module | None = None,
        ref_channel: int | str = 0,
        hessian: str = "paper",
        scaling: str = "reference",
        checkpoint: bool = False,
        backend: str = "auto",
    ) -> "FastDIVA":
        """The paper's algorithm: its Hessian, its rational score, its normalisation of each block,
        no Wiener filter, and no regularisation beyond the rounding error."""
        layer = cls(
            num_sources,
            num_blocks,
            num_iterations,
            scheme,
            Rational() if source_model is None else source_model,
            ref_channel,
            hessian=hessian,
            refine=False,
            scaling=scaling,
            checkpoint=checkpoint,
            backend=backend,
        )
        layer._is_published = True
        return layer

    def forward(
        self,
        spec: Tensor,
        lengths: Tensor | None = None,
        mask: Tensor | None = None,
        init: Tensor | None = None,
        *,
        dry: bool = False,
        activity: Tensor | None = None,
        keep: str = "one",
        pilot: Tensor | None = None,
    ) -> Tensor:
        """Extract the sources.

        Args:
            spec: (..., channel, freq, frame), complex or real.
            lengths: (...,), the valid frames of each item. The padding may hold anything.
            mask: (..., source, freq or 1, frame), from 0 to 1: where each source is present. It
                takes the place of the source model, and sets the order of the outputs.
            init: (..., source, freq, channel), separating vectors to start from, at any scale. The
                default, which zero vectors get too, is the reference microphone and those after it.
            dry: Whether `spec` comes from `WPE`, at a hop of about 12 ms. Blocks then have more
                frames, and the output stage puts no reverberation back.
            activity: (..., talker, frame), boolean: who may be speaking. The first `num_sources`
                talkers are then extracted by guided source separation. FastDIVA helps it with those
                who are seldom alone, and an `init` only says who is who if their turns do not.
            keep: "one" keeps a single talker for each source. "all" gives one signal with whoever
                speaks.
            pilot: Shaped as `mask`, for one source: roughly where it is present. It steers the
                source model, which `mask` replaces.

        Returns:
            (..., source, freq, frame), zero past each item's length.
        """
        options, hints = LayerOptions.of(self), Hints(mask, init, activity, pilot)
        pipeline = options.pipeline(spec, hints, dry=dry, keep=keep)
        observation = observation_of(spec, lengths, options.terms(hints, dry=dry, keep=keep))
        with backends.running(self.backend, spec.device):
            if observation is not None:
                return pipeline.extract(observation, hints, spec)
            frames = checks.frames(lengths, spec)
            if layer_op.applies(options, hints):
                return layer_op.call(options, spec, frames, hints, dry=bool(dry), keep=keep)
            return pipeline.run(spec, frames, hints)

    def estimate(
        self,
        spec: Tensor,
        lengths: Tensor | None = None,
        mask: Tensor | None = None,
        init: Tensor | None = None,
        *,
        tolerance: float | None = None,
        dry: bool = False,
        after: Beamformer | None = None,
        activity: Tensor | None = None,
        num_sources: int | None = None,
        keep: str = "one",
        pilot: Tensor | None = None,
    ) -> Beamformer:
        """Find the filters without applying them. The arguments are those of `forward`.

        With a `tolerance`, an item stops before `num_iterations` once 1 − |w_newᴴ R w| is below it
        in every bin. That check waits for the device in each iteration. `after` is the beamformer
        of the stretch before, which keeps the level steady if the reference microphone has failed.
        `num_sources` replaces the layer's own, for stretches that differ in their talkers.
        """
        options, hints = (
            LayerOptions.of(self).with_sources(num_sources),
            Hints(mask, init, activity, pilot),
        )
        pipeline = options.pipeline(spec, hints, dry=dry, keep=keep, tolerance=tolerance)
        observation = observation_of(spec, lengths, options.terms(hints, dry=dry, keep=keep))
        with backends.running(self.backend, spec.device):
            if observation is None:
                earlier = None if after is None else after.health
                observation = pipeline.examine(spec, checks.frames(lengths, spec), earlier)
            solution, output = pipeline.solve(observation, hints)
            return EstimatedBeamformer.of(solution, output, spec, pipeline.settings)

    def backend_for(self, device: torch.device | str) -> str:
        """What runs for input on this device: "fused", "triton" or "plain"."""
        return backends.resolve(self.backend, device)

    def extra_repr(self) -> str:
        names = "num_sources num_blocks num_iterations scheme ref_channel hessian refine scaling"
        shown = [f"{name}={getattr(self, name)!r}" for name in [*names.split(), "backend"]]
        return ", ".join(["published"] * self._is_published + shown)


def blind_layer(options: dict[str, Any], *, dereverberate: bool) -> FastDIVA:
    """With the defaults for this kind of front end, where the `options` leave them open."""
    if dereverberate and options.get("num_iterations") is None:
        # A distant rival takes as long to remove as to extract, and beside WPE that costs little.
        options = options | {"num_iterations": ITERATIONS_FOR_SEVERAL}
    return FastDIVA(**options)

"""The FastDIVA layer."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdiva import checks, opaque, precision
from torchdiva.beamformer import Beamformer, OutputStage, flatten_batch
from torchdiva.functional import guidance, settings
from torchdiva.functional.blocks import Blocks
from torchdiva.functional.extraction import SCALINGS, Solution, solve
from torchdiva.functional.health import Health
from torchdiva.functional.kernels import Kernels
from torchdiva.functional.schemes import SCHEMES
from torchdiva.kernels import modes
from torchdiva.source_models import Laplace, Neural, Rational, Speech

__all__ = ["FastDIVA"]

ITERATIONS_FOR_ONE = 4
ITERATIONS_FOR_SEVERAL = 12


class FastDIVA(nn.Module):
    """Blind extraction of sources that may move, by a fixed number of Newton iterations.

    The defaults are tuned for speech; `published` gives the algorithm of the paper. The layer keeps
    no state, and has no parameters but those of its source model.

    Args:
        num_sources: How many sources to extract, at most one for each channel.
        num_blocks: How many blocks each item is divided into; a source may move from one to the
            next. None gives each item as many as it takes for blocks of at most 48 frames.
        num_iterations: None is 4 for one source and 12 for several.
        scheme: How several sources are kept apart: "symmetric", "block_deflation" or "deflation".
        source_model: A module as `torchdiva.source_models` describes. None is `Speech()`.
        ref_channel: The microphone at which the sources are heard. If it fails for long, the next
            good one stands in.
        hessian: "measured" converges faster on speech; "paper" also finds sub-Gaussian sources,
            and goes with `Rational`. Under a mask the Hessian is always measured.
        refine: Whether to end with a Wiener filter for each block.
        scaling: "reference" gives each source as heard at `ref_channel`, "unit" at unit variance in
            every bin, and "images" at all microphones, on a channel axis after the source axis.
        checkpoint: Whether backward recomputes each iteration rather than keeping it in memory.
        backend: "auto" runs fused kernels on the CPU and plain torch elsewhere. "fused" and "plain"
            insist on one.

    Example:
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
        ref_channel: int = 0,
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
        self.ref_channel = checks.integer("ref_channel", ref_channel, 0)
        self.hessian = checks.choice("hessian", hessian, ("measured", "paper"))
        self.refine = bool(refine)
        self.scaling = checks.choice("scaling", scaling, SCALINGS)
        self.checkpoint = bool(checkpoint)
        self.backend = checks.choice("backend", backend, checks.BACKENDS)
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
        ref_channel: int = 0,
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
    ) -> Tensor:
        """Extract the sources.

        Args:
            spec: (..., channel, freq, frame), complex or real.
            lengths: (...,), the valid frames of each item. The padding may hold anything.
            mask: (..., source, freq or 1, frame), from 0 to 1: where each source is present. It
                takes the place of the source model.
            init: (..., source, freq, channel), separating vectors to start from. The default is the
                reference microphone and those after it.
            dry: Whether `spec` comes from `WPE`, at a hop of about 12 ms. Blocks then have more
                frames, and the output stage puts no reverberation back.
            activity: (..., talker, frame), boolean: who may be speaking. It takes the place of the
                iterations, and the first `num_sources` talkers are extracted.

        Returns:
            (..., source, freq, frame), zero past each item's length.
        """
        self._check(spec, mask, init, activity, self.num_sources)
        is_judged = hasattr(self.source_model, "presence")
        if torch.compiler.is_compiling() and activity is not None and not is_judged:
            inputs = spec, _frames_of_items(spec, lengths), activity
            return _guided_operator(*inputs, *_settings(self), bool(dry))
        if torch.compiler.is_compiling() and type(self.source_model) in _MODELS:
            hinted = spec, _frames_of_items(spec, lengths), mask, init
            return _operator(*hinted, *_describe(self), bool(dry))
        with precision.full(spec.device):
            solver = self._solver(spec, None, dry)
            with self._bookkeeping(spec, mask, init):
                solution = self._solve(spec, lengths, mask, init, solver, None, activity)
                output = self._output_stage(solution, spec)
            return output.filter(solution.repaired, spec)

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
    ) -> Beamformer:
        """Find the filters without applying them. The arguments are those of `forward`.

        With a `tolerance`, an item stops before `num_iterations` once 1 − |w_newᴴ R w| is below it
        in every bin. That check waits for the device in each iteration. `after` is the beamformer
        of the stretch before, whose stand-in for a failed reference then keeps its level.
        `num_sources` replaces the layer's own, for stretches that differ in their talkers.
        """
        sources = checks.integer(
            "num_sources", self.num_sources if num_sources is None else num_sources, 1
        )
        self._check(spec, mask, init, activity, sources)
        if tolerance is not None and not tolerance > 0:
            raise ValueError(f"Expected a positive tolerance, found {tolerance}.")

        batch = spec.shape[:-3]
        solver = replace(self._solver(spec, tolerance, dry), num_sources=sources, reports=True)
        if after is not None and after.health.live.shape != spec.shape[:-2]:
            raise ValueError(
                f"Expected after to be for the batch and channels {tuple(spec.shape[:-2])}, found "
                f"{tuple(after.health.live.shape)}."
            )
        earlier = None if after is None else after.health.flattened()

        def unflatten(tensor: Tensor) -> Tensor:
            tensor = tensor if spec.is_complex() else tensor.real
            return tensor.reshape((*batch, *tensor.shape[1:]))

        with precision.full(spec.device):
            solution = self._solve(spec, lengths, mask, init, solver, earlier, activity)
            return Beamformer(
                separating=unflatten(solution.separating()),
                mixing=unflatten(solution.mixing()),
                edges=unflatten(solution.mixture.blocks.edges),
                iterations=unflatten(solution.iterations),
                next_init=unflatten(solution.next_init()),
                health=solution.health.map(unflatten),
                _solver=solver,
                _output=self._output_stage(solution, spec),
            )

    def backend_for(self, device: torch.device | str) -> str:
        """What runs for input on this device: "fused" or "plain"."""
        return checks.backend(self.backend, device)

    def extra_repr(self) -> str:
        names = "num_sources num_blocks num_iterations scheme ref_channel hessian refine scaling"
        shown = [f"{name}={getattr(self, name)!r}" for name in [*names.split(), "backend"]]
        return ", ".join(["published"] * self._is_published + shown)

    def _check(
        self,
        spec: Tensor,
        mask: Tensor | None,
        init: Tensor | None,
        activity: Tensor | None,
        sources: int,
    ) -> None:
        checks.spectrogram(spec)
        channels, bins, frames = spec.shape[-3:]
        if activity is not None:
            checks.activity(activity, spec.shape[:-3], sources, frames, "frame", spec.device)
            if mask is not None or init is not None:
                raise ValueError("Expected either activity, or a mask and an init, found both.")
            if self.scaling == "unit":
                raise ValueError("Expected another scaling with activity, found 'unit'.")
        elif sources > channels:
            raise ValueError(
                f"Expected at least as many channels as sources ({sources}), found {channels}."
            )
        if self.ref_channel >= channels:
            raise ValueError(
                f"Expected ref_channel below the {channels} channels, found {self.ref_channel}."
            )
        if mask is not None:
            shapes = (sources, bins, frames), (sources, 1, frames)
            checks.companion("mask", mask, spec, "(..., source, freq or 1, frame)", *shapes)
            if mask.is_complex():
                raise TypeError(f"Expected a real mask, found {mask.dtype}.")
        if init is not None:
            layout = "(..., source, freq, channel)"
            checks.companion("init", init, spec, layout, (sources, bins, channels))
            if init.is_complex() and not spec.is_complex():
                raise TypeError(f"Expected a real init for real data, found {init.dtype}.")

    def _solve(
        self,
        spec: Tensor,
        lengths: Tensor | None,
        mask: Tensor | None,
        init: Tensor | None,
        solver: settings.Solver,
        earlier: Health | None,
        activity: Tensor | None,
    ) -> Solution:
        x, size = flatten_batch(spec), solver.tuning.block_frames
        if activity is not None:
            activity = activity.reshape(x.shape[0], activity.shape[-2], 1, x.shape[-1])
            size = guidance.block_frames(solver)
        if mask is not None:
            mask = mask.reshape(x.shape[0], *mask.shape[-3:]).to(precision.real_dtype(x))
        if init is not None:
            init = flatten_batch(init).to(x.dtype)[:, :, :, None]
        kernels = Kernels(self._blocks(spec, lengths, size), self.backend_for(x.device) == "fused")
        return solve(x, kernels, mask, init, solver, earlier, activity)

    def _bookkeeping(self, *inputs: Tensor | None) -> AbstractContextManager[Any]:
        """None of autograd's if no gradient is wanted, which saves a quarter on a short clip.

        A model of the user's is left out, since it might keep a tensor from this call for training.
        """
        model = self.source_model
        if type(model) not in (*_MODELS, Neural) or not modes.is_cpu_inference(*inputs):
            return nullcontext()
        learns = torch.is_grad_enabled() and any(one.requires_grad for one in model.parameters())
        return nullcontext() if learns else torch.inference_mode()

    def _solver(self, spec: Tensor, tolerance: float | None, dry: bool) -> settings.Solver:
        tuned = settings.DRY_SPEECH if dry else settings.SPEECH
        return settings.Solver(
            num_sources=self.num_sources,
            num_iterations=self.num_iterations,
            scheme=self.scheme,
            source_model=self.source_model,
            ref_channel=self.ref_channel,
            hessian=self.hessian,
            refine=self.refine,
            scaling=self.scaling,
            checkpoint=self.checkpoint,
            tolerance=tolerance,
            tuning=settings.PAPER if self._is_published else tuned,
            is_real=not spec.is_complex(),
            scouts=_scouts_for(self.source_model),
        )

    def _blocks(self, spec: Tensor, lengths: Tensor | None, size: int) -> Blocks:
        lengths = _frames_of_items(spec, lengths).flatten()
        if self.num_blocks is None:
            return Blocks.by_size(lengths, spec, size)
        return Blocks.by_count(lengths, spec, self.num_blocks)

    def _output_axes(self, sources: int, channels: int) -> tuple[int, ...]:
        """What takes the place of the channel axis."""
        return (sources, channels) if self.scaling == "images" else (sources,)

    def _output_stage(self, solution: Solution, spec: Tensor) -> OutputStage:
        return OutputStage(
            solution.filters(),
            solution.mixture.kernels,
            fades=self.refine and self.scaling != "unit",
            is_real=not spec.is_complex(),
            input_shape=tuple(spec.shape),
            source_shape=self._output_axes(solution.iterations.shape[1], spec.shape[-3]),
            repair=solution.repair,
            gains=solution.gains(),
            bypass=solution.bypass(),
        )


def blind_layer(options: dict[str, Any], *, dereverberate: bool) -> FastDIVA:
    """With the defaults for this kind of front end, where the `options` leave them open."""
    if dereverberate and options.get("num_iterations") is None:
        # A distant rival takes as long to remove as to extract, and beside WPE that costs little.
        options = options | {"num_iterations": ITERATIONS_FOR_SEVERAL}
    return FastDIVA(**options)


def _scouts_for(model: nn.Module) -> settings.Scouts | None:
    if isinstance(model, Neural) and model.scouts:
        return settings.NEURAL_SCOUTS
    return settings.SPEECH_SCOUTS if type(model) is Speech else None


def _frames_of_items(spec: Tensor, lengths: Tensor | None) -> Tensor:
    return checks.lengths(lengths, spec.shape[:-3], spec.shape[-1], "frames", spec.device)


# With one of these source models, the layer is fully described by its settings.
_MODELS: dict[type, tuple[str, ...]] = {
    Speech: ("emphasis", "floor"),
    Rational: (),
    Laplace: ("floor",),
}
_SETTINGS = {
    "num_sources": "int",
    "num_blocks": "int?",
    "num_iterations": "int",
    "scheme": "str",
    "ref_channel": "int",
    "hessian": "str",
    "refine": "bool",
    "scaling": "str",
    "checkpoint": "bool",
    "backend": "str",
    "_is_published": "bool",
}


def _describe(layer: FastDIVA) -> list[Any]:
    model = layer.source_model
    constants = [float(getattr(model, name)) for name in _MODELS[type(model)]]
    return [type(model).__name__, constants, *_settings(layer)]


def _settings(layer: FastDIVA) -> list[Any]:
    return [getattr(layer, name) for name in _SETTINGS]


def _rebuild(model: str, constants: list[float], *values: Any) -> Callable[..., Tensor]:
    (kind,) = (kind for kind in _MODELS if kind.__name__ == model)
    layer = FastDIVA(source_model=kind(**dict(zip(_MODELS[kind], constants, strict=True))))
    vars(layer).update(zip(_SETTINGS, values, strict=False))
    # The dispatcher leaves out a last argument that has its default.
    return partial(layer.forward, dry=any(values[len(_SETTINGS) :]))


def _empty_output(spec: Tensor, _: str, __: list[float], *values: Any) -> Tensor:
    given = dict(zip(_SETTINGS, values, strict=False))
    listeners = spec.shape[-3:-2] if given["scaling"] == "images" else ()
    shape = (*spec.shape[:-3], given["num_sources"], *listeners, *spec.shape[-2:])
    return spec.new_empty(shape, dtype=precision.output_dtype(spec))


def _rebuild_guided(*values: Any) -> Callable[..., Tensor]:
    forward = _rebuild("Rational", [], *values)
    return lambda spec, lengths, activity: forward(spec, lengths, activity=activity.bool())


_SCHEMA = [*(f"{kind} {name}" for name, kind in _SETTINGS.items()), "bool dry=False"]
_operator = opaque.declare(
    "extract",
    ["mask", "init"],
    ["str model", "float[] constants", *_SCHEMA],
    _rebuild,
    _empty_output,
)
_guided_operator = opaque.declare(
    "extract_guided",
    ["activity"],
    _SCHEMA,
    _rebuild_guided,
    lambda spec, *values: _empty_output(spec, "", [], *values),
)

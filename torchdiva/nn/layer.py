"""The FastDIVA layer: its arguments and their checks. `functional.pipeline` has the stages."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchdiva._utils import checks, precision
from torchdiva.functional import pipeline
from torchdiva.functional.common.settings import DRY_SPEECH, PAPER, SPEECH, SolverSettings
from torchdiva.functional.dereverberation.wpe import Prediction
from torchdiva.functional.postprocessing.output import OutputFilter
from torchdiva.functional.postprocessing.solution import Solution
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.solver import subband_init
from torchdiva.functional.solver.schemes import SCHEMES
from torchdiva.functional.spatial import gev
from torchdiva.functional.strategies import everyone as all_talkers
from torchdiva.functional.strategies import guided
from torchdiva.kernels import backend as backends
from torchdiva.kernels.blocks import Blocks
from torchdiva.nn import custom_op, layer_op
from torchdiva.nn.beamformer import Beamformer, flatten_batch, unflatten_output
from torchdiva.source_models import Neural, Rational, Speech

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
        _wpe: Prediction | None = None,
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
                talkers are then extracted by guided source separation, without iterations.
            keep: "one" keeps a single talker for each source. "all" gives one signal with whoever
                speaks.

        Returns:
            (..., source, freq, frame), zero past each item's length.
        """
        self._check(spec, mask, init, activity, self.num_sources, keep)
        is_guided = activity is not None
        if custom_op.is_wanted() and layer_op.describes(self, is_guided=is_guided):
            frames = _frames_of_items(spec, lengths)
            return layer_op.call(self, spec, frames, (mask, init, activity), bool(dry), _wpe, keep)
        settings = self._settings(spec, dry)
        with backends.running(self.backend, spec.device):
            observation = self._observe(spec, lengths, dry, is_guided, wpe=_wpe)
            solution = _solve(observation, mask, init, activity, settings)
            output = _output_filter(solution, keep, settings).filter(observation.x)
        return unflatten_output(output, spec, settings)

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
        _observation: Observation | None = None,
    ) -> Beamformer:
        """Find the filters without applying them. The arguments are those of `forward`.

        With a `tolerance`, an item stops before `num_iterations` once 1 − |w_newᴴ R w| is below it
        in every bin. That check waits for the device in each iteration. `after` is the beamformer
        of the stretch before, which keeps the level steady if the reference microphone has failed.
        `num_sources` replaces the layer's own, for stretches that differ in their talkers.
        """
        sources = self.num_sources if num_sources is None else num_sources
        sources = checks.integer("num_sources", sources, 1)
        self._check(spec, mask, init, activity, sources, keep)
        if tolerance is not None and not tolerance > 0:
            raise ValueError(f"Expected a positive tolerance, found {tolerance}.")
        settings = replace(self._settings(spec, dry), num_sources=sources, tolerance=tolerance)
        is_guided = activity is not None
        with backends.running(self.backend, spec.device):
            observation = _observation or self._observe(spec, lengths, dry, is_guided, after=after)
            solution = _solve(observation, mask, init, activity, settings)
            return Beamformer._of(
                solution, _output_filter(solution, keep, settings), spec, settings
            )

    def backend_for(self, device: torch.device | str) -> str:
        """What runs for input on this device: "fused", "triton" or "plain"."""
        return backends.resolve(self.backend, device)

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
        keep: str,
    ) -> None:
        self._check_spec(spec)
        check_keep(keep, sources, self.scaling)
        if keep == "all" and (mask is not None or activity is not None):
            raise ValueError("Expected no mask or activity with keep='all', found one.")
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

    def _check_spec(self, spec: Tensor) -> None:
        checks.spectrogram(spec)
        channels = spec.shape[-3]
        if isinstance(self.ref_channel, int) and self.ref_channel >= channels:
            raise ValueError(
                f"Expected ref_channel below the {channels} channels, found {self.ref_channel}."
            )

    def _observe(
        self,
        spec: Tensor,
        lengths: Tensor | None,
        dry: bool,
        is_guided: bool,
        *,
        wpe: Prediction | None = None,
        after: Beamformer | None = None,
    ) -> Observation:
        """The first stage. The front end adds `wpe`, so that one examination serves both."""
        self._check_spec(spec)
        if after is not None and after.health.live.shape != spec.shape[:-2]:
            raise ValueError(
                f"Expected after to be for the batch and channels {tuple(spec.shape[:-2])}, found "
                f"{tuple(after.health.live.shape)}."
            )
        settings, lengths = self._settings(spec, dry), _frames_of_items(spec, lengths).flatten()
        if self.num_blocks is not None:
            blocks = Blocks.by_count(lengths, spec, self.num_blocks)
        elif is_guided:
            blocks = Blocks.by_size(lengths, spec, gev.block_frames(settings.tuning))
        else:
            blocks = Blocks.by_size(lengths, spec, settings.tuning.block_frames)
        earlier = None if after is None else after.health.flattened()
        return pipeline.observe(flatten_batch(spec), blocks, settings, wpe, earlier)

    def _settings(self, spec: Tensor, dry: bool) -> SolverSettings:
        model, subband = self.source_model, None
        if type(model) is Speech:
            subband = subband_init.FOR_SPEECH
        elif isinstance(model, Neural) and model.scouts:
            subband = subband_init.FOR_NEURAL
        return SolverSettings(
            num_sources=self.num_sources,
            num_iterations=self.num_iterations,
            scheme=self.scheme,
            source_model=model,
            ref_channel=self.ref_channel if isinstance(self.ref_channel, int) else 0,
            hessian=self.hessian,
            refine=self.refine,
            scaling=self.scaling,
            checkpoint=self.checkpoint,
            tolerance=None,
            tuning=PAPER if self._is_published else DRY_SPEECH if dry else SPEECH,
            is_real=not spec.is_complex(),
            backend=self.backend,
            chooses_reference=self.ref_channel == "auto",
            subband=subband,
            compares_candidates=isinstance(model, Neural) and model.compares_candidates,
        )

    def _output_axes(self, sources: int, channels: int) -> tuple[int, ...]:
        """What takes the place of the channel axis."""
        return (sources, channels) if self.scaling == "images" else (sources,)


def blind_layer(options: dict[str, Any], *, dereverberate: bool) -> FastDIVA:
    """With the defaults for this kind of front end, where the `options` leave them open."""
    if dereverberate and options.get("num_iterations") is None:
        # A distant rival takes as long to remove as to extract, and beside WPE that costs little.
        options = options | {"num_iterations": ITERATIONS_FOR_SEVERAL}
    return FastDIVA(**options)


def check_keep(keep: str, sources: int, scaling: str) -> str:
    if checks.choice("keep", keep, ("one", "all")) == "all" and (sources > 1 or scaling == "unit"):
        raise ValueError(
            f"Expected one source at a microphone's scale with keep='all', found num_sources="
            f"{sources} and scaling={scaling!r}."
        )
    return keep


def _solve(
    observation: Observation,
    mask: Tensor | None,
    init: Tensor | None,
    activity: Tensor | None,
    settings: SolverSettings,
) -> Solution:
    """With the caller's hints laid out as the solver takes them."""
    x = observation.x
    if activity is not None:
        activity = activity.reshape(x.shape[0], activity.shape[-2], 1, x.shape[-1])
        return guided.separate(observation, activity, settings)
    if mask is not None:
        mask = mask.reshape(x.shape[0], *mask.shape[-3:]).to(precision.real_dtype(x))
        mask = torch.where(observation.blocks.valid, mask, 0).clamp(0, 1)
    if init is not None:
        init = flatten_batch(init).to(x.dtype)[:, :, :, None]
    return pipeline.extract(observation, mask, init, settings)


def _output_filter(solution: Solution, keep: str, settings: SolverSettings) -> OutputFilter:
    if keep == "all":
        return all_talkers.output_filter(solution, settings)
    return solution.output_filter(settings)


def _frames_of_items(spec: Tensor, lengths: Tensor | None) -> Tensor:
    return checks.lengths(lengths, spec.shape[:-3], spec.shape[-1], "frames", spec.device)

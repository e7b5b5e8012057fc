"""The options of a `FastDIVA` apart from the module, and the pipeline that they ask for."""

from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchdiva._utils import checks
from torchdiva.functional.common.settings import DRY_SPEECH, PAPER, SPEECH, SolverSettings
from torchdiva.functional.pipeline import Pipeline, choose_strategy
from torchdiva.functional.solver.parameters import SUBBANDS
from torchdiva.functional.strategies.strategy import Hints
from torchdiva.nn.examined import Terms
from torchdiva.source_models import Neural, Speech

KEEPS = ("one", "all")
# Turns are of speech, and the exported guided operator stores no source model.
_FOR_TURNS = Speech()


class LayerOptions(NamedTuple):
    """As `FastDIVA` describes them. Exported programs hold them in this order."""

    source_model: nn.Module
    num_sources: int
    num_blocks: int | None
    num_iterations: int
    scheme: str
    ref_channel: int | str
    hessian: str
    refine: bool
    scaling: str
    checkpoint: bool
    backend: str
    is_published: bool

    @staticmethod
    def of(layer: Any) -> "LayerOptions":
        *public, _ = LayerOptions._fields
        values: list[Any] = [getattr(layer, name) for name in [*public, "_is_published"]]
        return LayerOptions(*values)

    def with_sources(self, count: int | None) -> "LayerOptions":
        if count is None:
            return self
        return self._replace(num_sources=checks.integer("num_sources", count, 1))

    def pipeline(
        self,
        spec: Tensor,
        hints: Hints,
        *,
        dry: bool,
        keep: str = "one",
        tolerance: float | None = None,
    ) -> Pipeline:
        """For this call, which is checked."""
        checks.spectrogram(spec)
        self.check_reference(spec.shape[-3])
        if tolerance is not None and not tolerance > 0:
            raise ValueError(f"Expected a positive tolerance, found {tolerance}.")
        settings = self._settings(dry=dry, is_real=not spec.is_complex(), tolerance=tolerance)
        if hints.activity is not None and not hasattr(self.source_model, "presence"):
            settings = replace(settings, source_model=_FOR_TURNS)
        strategy = choose_strategy(checks.choice("keep", keep, KEEPS), hints.activity)
        strategy.check(spec, hints, settings)
        return Pipeline(settings, strategy, self.num_blocks)

    def check_reference(self, channels: int) -> None:
        if isinstance(self.ref_channel, int) and self.ref_channel >= channels:
            raise ValueError(
                f"Expected ref_channel below the {channels} channels, found {self.ref_channel}."
            )

    def terms(self, hints: Hints, *, dry: bool, keep: str) -> Terms:
        """All that the pipeline's examination depends on."""
        is_guided = hints.activity is not None
        return self.num_blocks, self.ref_channel, self.is_published, bool(dry), keep, is_guided

    def output_axes(self, channels: int) -> tuple[int, ...]:
        """What takes the place of the channel axis."""
        return (self.num_sources, channels) if self.scaling == "images" else (self.num_sources,)

    def _settings(self, *, dry: bool, is_real: bool, tolerance: float | None) -> SolverSettings:
        model, subband = self.source_model, None
        # A subclass with a forward of its own may count on seeing every bin.
        if isinstance(model, Speech) and type(model).forward is Speech.forward:
            subband = SUBBANDS.for_speech
        elif isinstance(model, Neural) and model.scouts:
            subband = SUBBANDS.for_neural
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
            tolerance=tolerance,
            tuning=PAPER if self.is_published else DRY_SPEECH if dry else SPEECH,
            is_real=is_real,
            backend=self.backend,
            chooses_reference=self.ref_channel == "auto",
            subband=subband,
            compares_candidates=isinstance(model, Neural) and model.compares_candidates,
        )

"""The pipeline as one custom operator, where plain values describe it in full."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchdiva._utils import checks, precision
from torchdiva.functional.dereverberation.wpe import Prediction
from torchdiva.functional.strategies.strategy import Hints
from torchdiva.kernels import backend
from torchdiva.nn.exporting import custom_op
from torchdiva.nn.layer_options import LayerOptions
from torchdiva.source_models import Laplace, Rational, Speech

# The source models that have no parameters, with their constants.
_MODELS: dict[type, tuple[str, ...]] = {
    Speech: ("emphasis", "floor"),
    Rational: (),
    Laplace: ("floor",),
}
# `LayerOptions` after the source model.
_OPTIONS = [
    "int num_sources",
    "int? num_blocks",
    "int num_iterations",
    "str scheme",
    "int ref_channel",
    "str hessian",
    "bool refine",
    "str scaling",
    "bool checkpoint",
    "str backend",
    "bool _is_published",
]
_SCHEMA = [*_OPTIONS, "bool dry=False", "int[]? wpe=None", 'str keep="one"']
# The schema has an integer for the reference channel, and this one stands for "auto".
_AUTO = -1


def applies(options: LayerOptions, hints: Hints) -> bool:
    """Guided separation uses the layer's source model only if that has a `presence`."""
    model = options.source_model
    if not custom_op.is_wanted() or hints.pilot is not None:
        return False
    if hints.activity is not None:
        return hints.init is None and not hasattr(model, "presence")
    return type(model) in _MODELS and custom_op.may_skip(model, type(model))


def call(
    options: LayerOptions,
    spec: Tensor,
    lengths: Tensor,
    hints: Hints,
    *,
    dry: bool,
    keep: str,
    wpe: Prediction | None = None,
) -> Tensor:
    sizes = None if wpe is None else [wpe.taps or 0, wpe.delay, wpe.num_iterations]
    if options.ref_channel == "auto":
        options = options._replace(ref_channel=_AUTO)
    model, *values = *options, dry, sizes, keep
    if hints.activity is not None:
        return _extract_guided(spec, lengths, hints.activity, *values)
    kind = type(options.source_model)
    constants = [float(getattr(model, name)) for name in _MODELS[kind]]
    return _extract(spec, lengths, hints.mask, hints.init, kind.__name__, constants, *values)


def _rebuild(model: str, constants: list[float], *values: Any) -> Callable[..., Tensor]:
    (kind,) = (kind for kind in _MODELS if kind.__name__ == model)
    source_model = kind(**dict(zip(_MODELS[kind], constants, strict=True)))
    options = LayerOptions(source_model, *values[: len(_OPTIONS)])
    if options.ref_channel == _AUTO:
        options = options._replace(ref_channel="auto")
    dry, prediction, keep = _call_options(*values[len(_OPTIONS) :])

    def run(spec: Tensor, lengths: Tensor, *given: Tensor | None) -> Tensor:
        hints = Hints(*given)
        pipeline = options.pipeline(spec, hints, dry=dry, keep=keep)
        with backend.running(options.backend, spec.device):
            return pipeline.run(spec, checks.frames(lengths, spec), hints, prediction)

    return run


def _call_options(
    dry: bool = False, wpe: list[int] | None = None, keep: str = "one"
) -> tuple[bool, Prediction | None, str]:
    """With the schema's defaults, since the dispatcher leaves out last arguments that have them."""
    return dry, Prediction(wpe[0] or None, wpe[1], wpe[2]) if wpe else None, keep


def _rebuild_guided(*values: Any) -> Callable[..., Tensor]:
    run = _rebuild("Rational", [], *values)
    return lambda spec, lengths, activity: run(spec, lengths, None, None, activity.bool())


def _empty_output(spec: Tensor, *values: Any) -> Tensor:
    options = LayerOptions(Rational(), *values[: len(_OPTIONS)])
    shape = (*spec.shape[:-3], *options.output_axes(spec.shape[-3]), *spec.shape[-2:])
    return spec.new_empty(shape, dtype=precision.output_dtype(spec))


_extract = custom_op.declare(
    "extract",
    ["mask", "init"],
    ["str model", "float[] constants", *_SCHEMA],
    _rebuild,
    lambda spec, _, __, *values: _empty_output(spec, *values),
)
_extract_guided = custom_op.declare(
    "extract_guided", ["activity"], _SCHEMA, _rebuild_guided, _empty_output
)

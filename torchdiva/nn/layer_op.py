"""The layer as one custom operator, where plain values describe it in full."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchdiva._utils import precision
from torchdiva.functional.dereverberation.wpe import Prediction
from torchdiva.nn import custom_op
from torchdiva.source_models import Laplace, Rational, Speech

if TYPE_CHECKING:
    from torchdiva.nn.layer import FastDIVA

# The source models that have no parameters, with their constants.
_MODELS: dict[type, tuple[str, ...]] = {
    Speech: ("emphasis", "floor"),
    Rational: (),
    Laplace: ("floor",),
}
_ATTRIBUTES = {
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
# The schema has an integer for the reference channel, and this one stands for "auto".
_AUTO = -1
_SCHEMA = [
    *(f"{kind} {name}" for name, kind in _ATTRIBUTES.items()),
    "bool dry=False",
    "int[]? wpe=None",
    'str keep="one"',
]


def describes(layer: "FastDIVA", *, is_guided: bool) -> bool:
    """Guided separation asks a source model for nothing but its `presence`."""
    model = layer.source_model
    return not hasattr(model, "presence") if is_guided else type(model) in _MODELS


def call(
    layer: "FastDIVA",
    spec: Tensor,
    lengths: Tensor,
    hints: tuple[Tensor | None, Tensor | None, Tensor | None],
    dry: bool,
    wpe: Prediction | None,
    keep: str,
) -> Tensor:
    """`hints` are the mask, the init and the activity."""
    (mask, init, activity), model = hints, layer.source_model
    sizes = None if wpe is None else [wpe.taps or 0, wpe.delay, wpe.num_iterations]
    attributes = {name: getattr(layer, name) for name in _ATTRIBUTES}
    if layer.ref_channel == "auto":
        attributes["ref_channel"] = _AUTO
    values = [*attributes.values(), dry, sizes, keep]
    if activity is not None:
        return _extract_guided(spec, lengths, activity, *values)
    constants = [float(getattr(model, name)) for name in _MODELS[type(model)]]
    return _extract(spec, lengths, mask, init, type(model).__name__, constants, *values)


def _rebuild(model: str, constants: list[float], *values: Any) -> Callable[..., Tensor]:
    from torchdiva.nn.layer import FastDIVA

    (kind,) = (kind for kind in _MODELS if kind.__name__ == model)
    layer = FastDIVA(source_model=kind(**dict(zip(_MODELS[kind], constants, strict=True))))
    vars(layer).update(zip(_ATTRIBUTES, values, strict=False))
    if layer.ref_channel == _AUTO:
        layer.ref_channel = "auto"
    return partial(layer.forward, **_call_options(*values[len(_ATTRIBUTES) :]))


def _call_options(
    dry: bool = False, wpe: list[int] | None = None, keep: str = "one"
) -> dict[str, Any]:
    """With the schema's defaults, since the dispatcher leaves out last arguments that have them."""
    return {"dry": dry, "keep": keep, "_wpe": wpe and Prediction(wpe[0] or None, wpe[1], wpe[2])}


def _rebuild_guided(*values: Any) -> Callable[..., Tensor]:
    forward = _rebuild("Rational", [], *values)
    return lambda spec, lengths, activity: forward(spec, lengths, activity=activity.bool())


def _empty_output(spec: Tensor, *values: Any) -> Tensor:
    given = dict(zip(_ATTRIBUTES, values, strict=False))
    channels = spec.shape[-3:-2] if given["scaling"] == "images" else ()
    shape = (*spec.shape[:-3], given["num_sources"], *channels, *spec.shape[-2:])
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

"""Everything that decides what an output sounds like, and the front end that follows from it."""

import functools
import json
import math
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchdiva import source_models
from torchdiva._utils import options
from torchdiva.functional.echo.loopback import check as check_loopback
from torchdiva.io.digests import short_digest
from torchdiva.io.geometry import MAX_SPAN_METRES, Points, span
from torchdiva.nn.front_end import FrontEnd
from torchdiva.nn.layer import FastDIVA
from torchdiva.nn.trained import building, storage

_LAYER_OPTIONS = (
    "num_sources", "num_blocks", "num_iterations", "scheme", "hessian", "refine", "scaling",
    "backend",
)  # fmt: skip
_WITHOUT_EFFECT_ON_OUTPUT = ("backend", "decoder")
# The default of a field that is then filled in from the front end, and so is never None.
_INHERITED: Any = None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `torchdiva extract` that shape its outputs. `None` is the layer's default.

    Attributes:
        num_sources: As for `FastDIVA`, and so are `num_iterations`, `scheme`, `hessian`, `refine`,
            `scaling` and `backend`.
        num_blocks: The blocks of time in each window.
        keep: "one" talker, or "all" who speak in one signal, as for `FrontEnd`. Turns tell whom to
            keep, so "all" is refused with them, unless it only comes from the `model`.
        source_model: "speech", "rational" or "laplace".
        dereverberate: Aim at the dry speech, as for `FrontEnd`. A checkpoint may imply it.
        published: Use `FastDIVA.published`, which has the paper's defaults and never refines.
        model: "pretrained", or the path of a checkpoint, as the source model. It sets `rate`,
            and whatever is not given. If it has a pilot, that chooses the talker.
        enrollment: The path of a short clip from the same array, in which any voice from the wanted
            place is the loudest sound. It chooses the talker, in place of a model's pilot.
        geometry: The position in metres, as (x, y) or (x, y, z), of each channel in use or of all.
        directions: For each talker, one (azimuth, elevation) in degrees, or several along a path.
            Their number sets `num_sources`.
        mixing: In place of those two, the path of a NumPy file of mixing vectors.
        start_only: Steer only the start, and go on blindly.
        channels: The channels to use, by the numbers in their file names or manifest, or counted
            from 0 within one file.
        loopback: The channels, numbered like `channels`, that hold what the device itself plays.
            They are never taken for microphones, and their echo is removed before all else.
        ref_channel: The reference microphone, numbered like `channels`, or "auto" to choose one.
            The default is the first, or "auto" for turns when dereverberating or diarising.
        rate: Resample to this many Hz before extracting. Above a model's own rate, the band that
            it does not know is extracted too, as by `full_band` of `FrontEnd`.
        window: A recording of more than this many seconds is extracted in overlapping windows.
        decoder: "soundfile", "torchaudio", or "auto" for the first that can read the file.
        encoding: "float32", "pcm16" or "pcm24".
    """

    num_sources: int = _INHERITED
    keep: str = _INHERITED
    num_blocks: int | None = None
    num_iterations: int | None = None
    scheme: str = _INHERITED
    source_model: str | None = None
    hessian: str | None = None
    refine: bool = _INHERITED
    scaling: str = _INHERITED
    dereverberate: bool = False
    published: bool = False
    backend: str = "auto"
    model: str | None = None
    enrollment: str | None = None
    geometry: Points | None = None
    directions: tuple[Points, ...] | None = None
    mixing: str | None = None
    start_only: bool = False
    channels: tuple[int, ...] | None = None
    loopback: tuple[int, ...] | None = None
    ref_channel: int | Literal["auto"] | None = None
    rate: int | None = None
    window: float = options.DEFAULTS["window"]
    decoder: str = "auto"
    encoding: str = "float32"

    _keeps_all_by_model = False
    # The channels that the model's pilot was made for, if that is what chooses the talker.
    _pilot_channels = 0

    def __post_init__(self) -> None:
        _check_values(self)
        vars(self).update(loopback=check_loopback(self.loopback) or None)
        for name in ("model", "enrollment", "mixing"):
            if (path := getattr(self, name)) is not None:
                vars(self)[name] = os.fspath(path)
        if self.enrollment is not None:
            vars(self).update(keep=self.keep or "one", num_sources=self.num_sources or 1)
            _check_one_place(self)
        if self.model is not None:
            if self.published or self.source_model:
                raise ValueError("Expected model without published or source_model, found both")
            stored = FrontEnd.load(_model_file(self))
            vars(self).update(rate=_rate_for(stored, self.rate))
            vars(self).update(dereverberate=self.dereverberate or stored.dereverberate)
            if stored.pilot is not None and self.enrollment is None:
                vars(self).update(_pilot_channels=stored.pilot.num_channels)
                _check_one_place(self)
        if sources := _count_aims(self):
            if self.num_sources not in (None, 1, sources):
                raise ValueError(
                    f"Expected num_sources to be {sources} here, found {self.num_sources}"
                )
            vars(self).update(num_sources=sources)
        _check_channels(self)
        front_end = build_front_end(self, self.rate or 16000)
        if sources and front_end.keep == "all":
            raise ValueError("Expected keep='one' with steering, which tells whom to keep")
        layer = front_end.layer
        if self.keep is None and front_end.keep == "all":
            vars(self).update(_keeps_all_by_model=True)
        vars(self).update(keep=front_end.keep)
        vars(self).update(num_sources=layer.num_sources, scheme=layer.scheme, scaling=layer.scaling)
        if self.refine is None:
            vars(self).update(refine=layer.refine or self.published)
        options.check_limit("num_sources", self.num_sources)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"keep": "one"} | state)  # An older pickle lacks it.


def chooser(settings: Settings) -> str | None:
    """What to call the enrolment or the pilot that chooses the talker, if there is one."""
    if settings.enrollment is not None:
        return "--enroll"
    return f"the pilot of {settings.model}" if settings._pilot_channels else None


def for_turns(settings: Settings, flag: str) -> Settings:
    """The settings with turns, as from `flag`. Raises for a choice that those cannot honour."""
    if name := chooser(settings):
        raise ValueError(f"Expected no {flag} with {name}, which keeps one talker throughout")
    if settings.num_sources > 1 or settings.directions or settings.mixing:
        raise ValueError(
            f"Expected one source and no steering with {flag}, since turns tell who it is"
        )
    if settings.scaling == "unit":
        raise ValueError(f"Expected another --scaling with {flag}, found 'unit'")
    if settings.keep == "one":
        return settings
    if not settings._keeps_all_by_model:
        raise ValueError(f"Expected no --keep all with {flag}, since turns tell whom to keep")
    return replace(settings, keep="one")


def build_front_end(settings: Settings, sample_rate: int, reference: int | str = 0) -> FrontEnd:
    """`reference` is an index into the channels in use, or "auto"."""
    given = {name: getattr(settings, name) for name in _LAYER_OPTIONS}
    given = {name: value for name, value in given.items() if value is not None}
    given["ref_channel"] = reference
    if settings.model:
        given["full_band"] = True
    if settings.source_model:
        given["source_model"] = getattr(source_models, settings.source_model.title())()
    if settings.published:
        given.pop("refine", None)
        layer = FastDIVA.published(**given)
        return FrontEnd(
            sample_rate, layer, dereverberate=settings.dereverberate, keep=settings.keep or "one"
        )
    return building.build_front_end(
        settings.model, sample_rate, settings.dereverberate, given, keep=settings.keep
    )


def read_mixing(path: str) -> Tensor:
    """(source, freq, block, channel), from a NumPy file that may leave the block axis out."""
    try:
        vectors = torch.from_numpy(np.load(path).astype(np.complex128))
    except (ValueError, EOFError, AttributeError, MemoryError) as error:
        raise ValueError(f"Expected a .npy file of numbers in {path}, found another") from error
    if vectors.ndim not in (3, 4) or not vectors.numel() or not vectors.isfinite().all():
        raise ValueError(
            f"Expected finite vectors of shape (source, freq, channel) or (source, freq, block, "
            f"channel) in {path}, found {tuple(vectors.shape)}"
        )
    return vectors if vectors.ndim == 4 else vectors[:, :, None]


def as_stored(settings: Settings) -> dict[str, Any]:
    """The settings as they come back from a report."""
    return json.loads(json.dumps(asdict(settings)))


def file_digests(settings: Settings) -> dict[str, str]:
    """What tells the files that the settings name from others that later take their place."""
    paths = {"model": settings.model and _model_file(settings), "mixing": settings.mixing}
    contents = {name: Path(path).read_bytes() for name, path in paths.items() if path}
    return {name: short_digest(content) for name, content in contents.items()}


def differences(stored: dict[str, Any], settings: Settings) -> list[str]:
    """How `stored` settings differ from these. One that a report lacks was at its default."""
    before = _defaults() | stored
    return [
        f"{name} was {_spell(before[name])}, now {_spell(value)}"
        for name, value in as_stored(settings).items()
        if before[name] != value and name not in _WITHOUT_EFFECT_ON_OUTPUT
    ]


@functools.cache
def _defaults() -> dict[str, Any]:
    return as_stored(Settings())


def _model_file(settings: Settings) -> Path:
    return storage.locate(str(settings.model), dereverberate=settings.dereverberate)


def _rate_for(model: FrontEnd, wanted: int | None) -> int:
    own = model.layer_rate or model.sample_rate
    if wanted is not None and wanted < own:
        raise ValueError(f"Expected rate to be {own} or more with this model, found {wanted}")
    return wanted or (max(own, model.sample_rate) if model.full_band else own)


def _spell(value: object) -> str:
    return "the default" if value is None else str(value)


def _check_values(settings: Settings) -> None:
    for name, value in vars(settings).items():
        if value is None and (default := getattr(Settings, name)):
            raise ValueError(f"Expected a value for {name}, such as {default!r}, found None")
        if name in options.CHOICES:
            options.check_choice(name, value)
        if name in options.LIMITS:
            options.check_limit(name, value)


def _microphones(settings: Settings) -> list[int] | None:
    """The `channels`, which may name the loopback too."""
    if settings.channels is None:
        return None
    return [number for number in settings.channels if number not in (settings.loopback or ())]


def _check_one_place(settings: Settings) -> None:
    """Refuse what an enrolment or a pilot cannot honour."""
    conflicts = {
        "--keep all": settings.keep == "all",
        "--num-sources": (settings.num_sources or 1) > 1,
        "--direction": settings.directions or settings.geometry,
        "--mixing": settings.mixing,
    }
    name, channels = chooser(settings), _microphones(settings)
    for flag in filter(conflicts.get, conflicts):
        raise ValueError(f"Expected no {flag} with {name}, which chooses the one talker to keep")
    if channels and len(channels) < 2:
        raise ValueError(f"Expected two or more channels with {name}, found {list(channels)}")
    if channels and settings._pilot_channels not in (0, len(channels)):
        raise ValueError(
            f"Expected {settings._pilot_channels} channels for {name}, found {list(channels)}"
        )


def _check_channels(settings: Settings) -> None:
    channels, reference = _microphones(settings), settings.ref_channel
    if isinstance(reference, str) and reference != "auto":
        raise ValueError(f"Expected ref_channel to be a number or 'auto', found {reference!r}")
    if reference in (settings.loopback or ()):
        raise ValueError(f"Expected a microphone as ref_channel, found the loopback {reference}")
    if channels is None:
        return
    if not all(isinstance(number, int) for number in channels):
        raise TypeError(f"Expected channels to be whole numbers, found {channels!r}")
    if len(channels) < (1 if settings.dereverberate else 2) or len(set(channels)) < len(channels):
        which = "different channels" + " besides the loopback" * bool(settings.loopback)
        raise ValueError(f"Expected two or more {which}, found {list(channels)}")
    if reference not in (None, "auto", *channels):
        raise ValueError(f"Expected ref_channel among channels {list(channels)}, found {reference}")


def _count_aims(settings: Settings) -> int:
    """The talkers that are steered at. Raises if the steering is incomplete or contradictory."""
    geometry, directions = settings.geometry, settings.directions
    has_direction = geometry is not None or directions is not None
    if settings.mixing is None and not has_direction:
        if settings.start_only:
            raise ValueError("Expected a direction or mixing with start_only, found neither")
        return 0
    if settings.model is not None and not settings.start_only:
        raise ValueError("Expected start_only when steering a model, or the model has no effect")
    if settings.mixing is not None:
        if has_direction:
            raise ValueError("Expected mixing vectors or a geometry with a direction, found both")
        return len(read_mixing(settings.mixing))
    if not geometry or not directions:
        raise ValueError("Expected a geometry and a direction together, found only one of them")
    if {len(point) for point in geometry} not in ({2}, {3}):
        raise ValueError("Expected a geometry with x y, or with x y z, for every microphone")
    if not 0 < span(geometry) <= MAX_SPAN_METRES:
        raise ValueError(f"Expected a geometry in metres, found one that spans {span(geometry):g}")
    for path in directions:
        if not path or any(len(d) != 2 or not math.isfinite(sum(d)) for d in path):
            raise ValueError(f"Expected directions as (azimuth, elevation), found {path}")
        options.check_limit("num_blocks", len(path), called="a path of directions")
    if len({len(path) for path in directions} - {1}) > 1:
        raise ValueError("Expected as many directions in each talker's path as in the others'")
    return len(directions)

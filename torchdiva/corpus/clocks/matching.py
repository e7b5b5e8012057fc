"""Whether two devices heard the same sound, and if so, how their clocks differ."""

from typing import NamedTuple

import numpy as np

from torchdiva.corpus.clocks.coherence import CrossSpectra
from torchdiva.corpus.clocks.parameters import EVIDENCE, EXCERPTS, OFFSET
from torchdiva.corpus.clocks.placing import Places, place_excerpts
from torchdiva.corpus.clocks.sound import Sound
from torchdiva.io.audio.retiming import Clock


class Match(NamedTuple):
    """The same sound has no `clock` if no one offset and drift fit it."""

    is_same_sound: bool
    clock: Clock | None = None


def match(first: Sound, second: Sound, *, leeway: float = OFFSET.near_seconds) -> Match:
    """The clock is that of `second`, on the time of `first`.

    An offset of `leeway` seconds is put down to the distance between the two.
    """
    if min(first.seconds, second.seconds) < EXCERPTS.min_seconds:
        return Match(False)
    if second.seconds < first.seconds:
        is_same_sound, clock = match(second, first, leeway=leeway)
        return Match(is_same_sound, clock and clock.inverse())
    places = place_excerpts(first, second)
    cross = CrossSpectra.of(first, second, places.starts, places.lags, places.seconds)
    rough = cross.rough_drift()
    is_coherent = cross.coherence(rough) > EVIDENCE.coherence
    # Steady noise may be in unrelated takes too, but it shows the drift while everyone walks.
    is_measurable = (
        is_coherent | (cross.coherence(rough, with_steady=True) > EVIDENCE.coherence)
    ).any()
    drift = cross.drift(rough) if is_measurable else 0.0

    is_heard = is_coherent | places.is_alike
    lags = places.lags - drift * (places.starts + places.seconds / 2)
    lag = float(np.quantile(lags[is_heard], 0.5, method="lower")) if is_heard.any() else 0.0
    agrees = is_heard & (abs(lags - lag) <= OFFSET.far_seconds)
    strays = (is_heard | places.is_found) & ~agrees
    if (missing := ~(agrees | strays)).any():
        strays[missing] = _are_elsewhere(first, second, places, missing, drift)
    weights = places.weights * _overlap(places, lag, second.seconds)
    if weights[agrees | strays].sum() <= EVIDENCE.agreeing * weights.sum():
        return Match(False)
    if weights[strays].sum() > EVIDENCE.straying * weights.sum():
        return Match(True)
    if not is_measurable:  # Nothing stays put, so only a common start speaks for one clock.
        return Match(True, Clock() if abs(lag) <= OFFSET.far_seconds else None)
    lag, spread = cross.delay(drift, lag)
    if not drift and abs(lag) <= spread + leeway:  # The talkers' places can explain it.
        return Match(True, Clock())
    return Match(True, Clock(-lag / (1 + drift), drift))


def are_in_step(first: Sound, second: Sound, seconds: float = EXCERPTS.seconds) -> bool:
    """Whether so much of the middle is the same sound, at about the same time."""
    shared = min(first.seconds, second.seconds)
    seconds = min(seconds, shared)
    start = np.array([(shared - seconds) / 2])
    cross = CrossSpectra.of(first, second, start, np.zeros(1), seconds)
    return bool(cross.coherence(0) > EVIDENCE.coherence)


def _are_elsewhere(
    first: Sound, second: Sound, places: Places, chosen: np.ndarray, drift: float
) -> np.ndarray:
    """Whether the waveforms of these excerpts are where their onsets alone would put them."""
    starts, lags = places.starts[chosen], places.free_lags[chosen]
    cross = CrossSpectra.of(first, second, starts, lags, places.seconds)
    return cross.coherence(drift) > EVIDENCE.coherence


def _overlap(places: Places, lag: float, seconds: float) -> np.ndarray:
    """The share of each excerpt during which the other device was running."""
    starts = places.starts + lag
    return ((starts + places.seconds).clip(0, seconds) - starts.clip(0, seconds)) / places.seconds

"""Which channels of a recording are worth listening to."""

from itertools import compress

from torchdiva.diarization.parameters import LISTENING, MUTING
from torchdiva.diarization.spectra import Spectra, Spectrogram
from torchdiva.functional.preprocessing.channels import are_copies
from torchdiva.functional.preprocessing.observation import Observation

_EXPECTED = "Expected two channels or more, to tell talkers apart by where they are"


class TooFewChannelsError(ValueError):
    """The recording has sound, but not from two microphones."""


def choose_channels(spectrogram: Spectrogram) -> tuple[int, ...]:
    """The microphones of the first window that has enough of them, or none if all is silent."""
    best: list[int] = []
    check_channels(count := spectrogram.num_channels)
    for window in spectrogram.windows_for(count):
        live = _microphones(spectrogram.spectra(window, tuple(range(count))).observation)
        best = max(best, live, key=len)
        if len(best) >= min(count, MUTING.enough):
            break
    if len(best) == 1:
        raise TooFewChannelsError(
            f"{_EXPECTED}, found that all but one are silent, hiss or copies."
        )
    count = min(len(best), LISTENING.max_channels)
    return tuple(best[index * len(best) // count] for index in range(count))


def steady_spectra(spectrogram: Spectrogram, window: range, channels: tuple[int, ...]) -> Spectra:
    """Without the channels that are off for a part of this window, but with two at least."""
    muted = 1 - spectrogram.spectra(window, channels).working().float().mean(1)
    most = max(MUTING.brief, muted.sort().values[1].item())
    return spectrogram.spectra(window, tuple(compress(channels, (muted <= most).tolist())))


def check_channels(count: int) -> None:
    if count < 2:
        raise TooFewChannelsError(f"{_EXPECTED}, found {count}.")


def _microphones(observation: Observation) -> list[int]:
    """The live channels that are not copies of an earlier one."""
    live = observation.health.live & observation.health.counted.any()
    copies = are_copies(observation.x, observation.blocks, observation.peak)
    return (live & ~copies.tril(-1).any(-1))[0].nonzero()[:, 0].tolist()

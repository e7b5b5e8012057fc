"""Which channels of a recording are worth listening to."""

from torchdiva.diarization.parameters import LISTENING
from torchdiva.diarization.spectra import Spectrogram
from torchdiva.functional.preprocessing.channels import are_copies
from torchdiva.functional.preprocessing.observation import Observation

_EXPECTED = "Expected two channels or more, to tell talkers apart by where they are"


class TooFewChannelsError(ValueError):
    """The recording has sound, but not from two microphones."""


def choose_channels(spectrogram: Spectrogram) -> tuple[int, ...]:
    """The microphones of the first window that has two or more, or none if all is silent."""
    has_sound = False
    for window in spectrogram.windows:
        check_channels(count := len(spectrogram.samples(window)))
        live = _microphones(spectrogram.spectra(window, tuple(range(count))).observation)
        if len(live) > 1:
            count = min(len(live), LISTENING.max_channels)
            return tuple(live[index * len(live) // count] for index in range(count))
        has_sound = has_sound or bool(live)
    if has_sound:
        raise TooFewChannelsError(
            f"{_EXPECTED}, found that all but one are silent, hiss or copies."
        )
    return ()


def check_channels(count: int) -> None:
    if count < 2:
        raise TooFewChannelsError(f"{_EXPECTED}, found {count}.")


def _microphones(observation: Observation) -> list[int]:
    """The live channels that are not copies of an earlier one."""
    live = observation.health.live & observation.health.counted.any()
    copies = are_copies(observation.x, observation.blocks, observation.peak)
    return (live & ~copies.tril(-1).any(-1))[0].nonzero()[:, 0].tolist()

"""A second opinion on who is a talker, from a trained model that hears each source by itself.

Harmonics make a talker of a dog, and noise of a whisperer. The model overrules them only where it
is sure.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchdiva.diarization.channels import steady_spectra
from torchdiva.diarization.doubts import stands_out, unvoiced_sources
from torchdiva.diarization.mixture import Presence
from torchdiva.diarization.parameters import LISTENING, SPEECH_CHECK
from torchdiva.diarization.spectra import Spectra, Spectrogram
from torchdiva.diarization.timing import Framing, frames, smooth
from torchdiva.functional.common.algebra import inner
from torchdiva.functional.common.frames import around
from torchdiva.functional.spatial import gev
from torchdiva.functional.spatial.parameters import GEV
from torchdiva.kernels import ops
from torchdiva.voice_activity import silero
from torchdiva.voice_activity.detection import speech_probability


def speaking_sources(
    spectrogram: Spectrogram,
    channels: tuple[int, ...],
    presences: list[Presence],
    talkers: dict[int, int],
) -> tuple[list[Presence], dict[int, int]]:
    """The `talkers` less those who never speak, and with those who whisper."""
    is_clip = sum(p.shares.shape[1] for p in presences) < frames(LISTENING.clip_seconds)
    if is_clip or spectrogram.framing.sample_rate < SPEECH_CHECK.min_sample_rate:
        return presences, talkers
    candidates = {*talkers, *unvoiced_sources(presences, talkers)}
    speaking, judged = set[int](), set[int]()
    for window, presence in zip(spectrogram.windows, presences, strict=True):
        if sources := sorted(candidates.intersection(presence.sources) - speaking):
            spectra = steady_spectra(spectrogram, window, channels)
            verdicts = dict(_verdicts(spectra, presence, sources, talkers))
            judged.update(verdicts)
            speaking.update(filter(verdicts.get, verdicts))
    whisperers, count = sorted(speaking - set(talkers)), max(talkers.values(), default=-1) + 1
    found = {s: talker for s, talker in talkers.items() if s not in judged - speaking}
    found |= {source: talker for talker, source in enumerate(whisperers, count)}
    return [_as_if_voiced(presence, whisperers) for presence in presences], found


def _verdicts(
    spectra: Spectra, presence: Presence, sources: list[int], talkers: dict[int, int]
) -> Iterator[tuple[int, bool]]:
    """Whether each of the `sources` speaks in this window, if it is heard there."""
    is_heard = smooth(presence.shares, frames(SPEECH_CHECK.share_seconds)) > SPEECH_CHECK.min_share
    rows, framing = [presence.sources.index(source) for source in sources], spectra.framing
    sounds, microphone = _beamformed(spectra, presence.shares[rows]), spectra.observation.x[0, 0]
    for source, when, sound in zip(sources, is_heard[rows], sounds, strict=True):
        others = [other in talkers and other != source for other in presence.sources]
        alone = when & ~_with_margin(is_heard[others].any(0))
        if source not in talkers:  # A talker's words would leak into a noise.
            if alone.sum() >= frames(SPEECH_CHECK.sentence_seconds):
                yield source, _clearest_speech(sound, alone, framing) >= SPEECH_CHECK.sure
        elif when.any():  # A beamformer distorts someone who walks, or never pauses.
            ways = (sound, when), (microphone.cpu(), alone)
            found = (_clearest_speech(spec, heard, framing) for spec, heard in ways)
            yield source, any(probability >= SPEECH_CHECK.least for probability in found)


def _beamformed(spectra: Spectra, shares: Tensor) -> Tensor:
    """From each source's share of the frames, its spectrogram, (source, freq, frame)."""
    mixture, basis, _ = spectra.whitened(spectra.framing.bins(0, LISTENING.highest_hertz))
    weights = shares.to(mixture.x.device)[None, :, None].square()
    own = ops.covariance(mixture.x, weights, mixture.blocks)
    rest = mixture.covariances - own + GEV.loading * mixture.covariance
    microphone = basis.microphones[:, :1]
    w, mixing = gev.beamformers(own, rest, mixture.normalize(microphone))
    return ops.project(w * inner(mixing, microphone), mixture.x, mixture.blocks)[0].cpu()


def _clearest_speech(sound: Tensor, when: Tensor, framing: Framing) -> float:
    """The probability of speech in the best stretch of those frames of a spectrogram."""
    if not when.any():
        return 0.0
    is_near = _with_margin(when)
    # A frame of this size gives the model's own sample rate.
    size = 2 * round(silero.SAMPLE_RATE / framing.bin_width / 2)
    hann = torch.hann_window(size, device="cpu")
    spec = sound.new_zeros(size // 2 + 1, int(is_near.sum()))
    spec[: len(sound)] = sound[:, is_near]
    voice = torch.istft(spec, size, size // 2, window=hann)
    probability = speech_probability(voice, silero.SAMPLE_RATE)[None, None]
    own = interpolate(probability, spec.shape[1])[0, 0, when[is_near]]
    length = min(frames(SPEECH_CHECK.sentence_seconds), len(own))
    return float(own.unfold(0, length, 1).mean(1).max())


def _with_margin(when: Tensor) -> Tensor:
    return around(when, frames(SPEECH_CHECK.margin_seconds)).any(-1)


def _as_if_voiced(presence: Presence, whisperers: list[int]) -> Presence:
    """Later stages take what is not voiced for the noises of an empty room."""
    voiced = presence.voiced.clone()
    for row, source in enumerate(presence.sources):
        if source in whisperers:
            voiced[row] = stands_out(presence, source)
    return replace(presence, voiced=voiced)

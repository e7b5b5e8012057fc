"""Extracting the walking talker, drying the distant one, and taking the conversation apart."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchdiva.corpus.planning.collisions import check_is_ours
from torchdiva.demo.picture import save_before_and_after
from torchdiva.demo.room import SAMPLE_RATE
from torchdiva.demo.scene import make_conversation, make_distant_mixture, make_scene
from torchdiva.diarization import diarize
from torchdiva.diarization.turns import runs
from torchdiva.io.audio.writing import write_audio
from torchdiva.io.plotting import Spectrogram, is_older_picture, save_spectrograms
from torchdiva.nn.front_end import FrontEnd
from torchdiva.nn.layer import FastDIVA

_BLOCKS_BY_FILE = {"one_block.wav": 1, "several_blocks.wav": 8}
_DISTORTION_TAPS = 512
_JPEG = "before_and_after.jpg"
_FILES = (
    *("mixture.wav", "microphone.wav", "talker.wav", *_BLOCKS_BY_FILE, "spectrograms.png", _JPEG),
    *("distant.wav", "distant_dry.wav", "distant.png", "conversation.wav", "conversation.png"),
)


@dataclass(frozen=True)
class Trial:
    label: str
    gain: float
    path: Path


@dataclass(frozen=True)
class DemoResult:
    backend: str
    trials: list[Trial]
    mixture_path: Path
    picture_path: Path


@dataclass(frozen=True)
class ConversationResult:
    """Each talker's `turns` are given as start and duration in seconds."""

    turns: dict[str, list[tuple[float, float]]]
    voice_paths: list[Path]
    mixture_path: Path
    picture_path: Path


def check_folder(folder: Path) -> None:
    """Raises if the demo would replace a file of the user's."""
    paths = [folder / name for name in _FILES] + sorted(folder.glob("conversation_[1-9].wav"))
    # The JPEG file of an earlier release has no mark, but the picture that came with it has one.
    if (picture := folder / "spectrograms.png").is_file() and is_older_picture(picture):
        paths.remove(folder / _JPEG)
    for path in paths:
        check_is_ours(path)


@torch.no_grad()
def run_demo(folder: Path) -> DemoResult:
    """Write the scene, the extractions and a picture of them all to `folder`."""
    scene = make_scene()
    microphone_path, picture_path = folder / "microphone.wav", folder / "spectrograms.png"
    write_audio(folder / "mixture.wav", scene.mixture, SAMPLE_RATE)
    write_audio(microphone_path, scene.mixture[:1], SAMPLE_RATE)
    write_audio(folder / "talker.wav", scene.talker[None], SAMPLE_RATE)
    before = sdr(scene.talker, scene.mixture[0])
    signals = {f"Microphone 0: SDR {before:.1f} dB": scene.mixture[0]}
    trials = []
    for name, num_blocks in _BLOCKS_BY_FILE.items():
        voices = FrontEnd(SAMPLE_RATE, FastDIVA(num_blocks=num_blocks))(scene.mixture)
        write_audio(folder / name, voices, SAMPLE_RATE)
        label = "1 block" if num_blocks == 1 else f"{num_blocks} blocks"
        after = sdr(scene.talker, voices[0])
        trials.append(Trial(label, after - before, folder / name))
        signals[f"Extracted with {label}: SDR {after:.1f} dB"] = voices[0]
    _draw(picture_path, {**signals, "The talker alone": scene.talker}, "A walking talker in noise")
    save_before_and_after(folder / _JPEG, scene.mixture[0], voices[0])
    return DemoResult(
        FastDIVA().backend_for(scene.mixture.device), trials, microphone_path, picture_path
    )


@torch.no_grad()
def run_distant_demo(folder: Path) -> tuple[Path, Path, Path]:
    """Write a distant talker as heard and dereverberated, and a picture of both, to `folder`."""
    mixture = make_distant_mixture()
    voice = FrontEnd.pretrained(dereverberate=True)(mixture)
    heard, dry, picture = (folder / f"distant{end}" for end in (".wav", "_dry.wav", ".png"))
    write_audio(heard, mixture[:1], SAMPLE_RATE)
    write_audio(dry, voice * (mixture.abs().max() / voice.abs().max()), SAMPLE_RATE)
    _draw(picture, {"Microphone 0": mixture[0], "Dereverberated": voice[0]}, "A talker in a hall")
    return heard, dry, picture


@torch.no_grad()
def run_conversation_demo(folder: Path) -> ConversationResult:
    """Write a conversation, each talker's voice, and a picture of who speaks when to `folder`."""
    mixture = make_conversation().mixture
    mixture_path, picture_path = folder / "conversation.wav", folder / "conversation.png"
    write_audio(mixture_path, mixture, SAMPLE_RATE)
    activity = diarize(mixture, SAMPLE_RATE)
    voices = FrontEnd(SAMPLE_RATE, FastDIVA(len(activity)))(mixture, activity=activity)
    turns, paths, signals = {}, [], {"Microphone 0": mixture[0]}
    for number, (row, voice) in enumerate(zip(activity, voices, strict=True), 1):
        name = f"Talker {number}"
        turns[name] = [
            (start / SAMPLE_RATE, (stop - start) / SAMPLE_RATE) for start, stop in runs(row)
        ]
        signals[name] = voice
        paths.append(folder / f"conversation_{number}.wav")
        write_audio(paths[-1], voice[None], SAMPLE_RATE)
    _draw(picture_path, signals, "A conversation", turns)
    return ConversationResult(turns, paths, mixture_path, picture_path)


def sdr(reference: Tensor, estimate: Tensor) -> float:
    """BSS Eval's signal-to-distortion ratio in dB, which forgives a filter of 512 taps."""
    length = len(reference) + _DISTORTION_TAPS
    spectra = torch.fft.rfft(torch.stack([reference, estimate]).double(), length)
    auto, cross = torch.fft.irfft(spectra[0].conj() * spectra, length)[:, :_DISTORTION_TAPS]
    lags = torch.arange(_DISTORTION_TAPS)
    explained = cross @ torch.linalg.solve(auto[(lags[:, None] - lags).abs()], cross)
    return float(10 * torch.log10(explained / (estimate.double().square().sum() - explained)))


def _draw(
    path: Path,
    signals: dict[str, Tensor],
    title: str,
    turns: dict[str, list[tuple[float, float]]] | None = None,
) -> None:
    panels = {heading: Spectrogram(SAMPLE_RATE, len(signal)) for heading, signal in signals.items()}
    for heading, signal in signals.items():
        panels[heading].add(signal)
    save_spectrograms(path, panels, title=title, turns=turns)

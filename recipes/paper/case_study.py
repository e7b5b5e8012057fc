"""Section V-D: a talker who moves, extracted with one block and with five."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from recipes.paper.study import BLOCKS, ITERATIONS, Study, shrink
from recipes.whisper import load_whisper
from torchdiva import FastDIVA, FrontEnd
from torchdiva.demo.scene import make_scene
from torchdiva.io.audio.writing import write_audio
from torchdiva.io.plotting import Spectrogram, save_spectrograms
from torchdiva.nn.stft import STFT
from torchdiva.training.recordings import Recording
from torchdiva.training.rooms import RATE

PAPER_STFT = STFT(128)
_CHIME_NAME = re.compile(r"(.*)\.CH(\d+)(\.\w+)", re.IGNORECASE)


def run(study: Study) -> dict[str, Tensor]:
    """On the study's recording, or else on the demo's scene."""
    mixture = _read(study.recording) if study.recording else make_scene().mixture
    iterations = 5 if study.quick else ITERATIONS

    def extract(blocks: int) -> Tensor:
        spec = FastDIVA.published(1, blocks, iterations)(PAPER_STFT(mixture))
        return PAPER_STFT.inverse(spec, mixture.shape[-1])[0]

    signals = {
        "microphone": mixture[0],
        "one_block": extract(1),
        "five_blocks": extract(BLOCKS),
        "default": FrontEnd(RATE)(mixture)[0],
    }
    panels = {}
    for name, signal in signals.items():
        write_audio(study.output / f"case_study_{name}.wav", signal[None], RATE)
        panel = panels[name.replace("_", " ").capitalize()] = Spectrogram(RATE, len(signal))
        panel.add(signal)
    save_spectrograms(study.output / "case_study.png", panels, title="A talker who moves")
    shrink(study.output / "case_study.png")
    if study.whisper is None:
        print("\ncase_study: name a model with --whisper for transcripts")
    else:
        texts = map(load_whisper(study.whisper), signals.values())
        study.report("case_study", ["Signal", "Transcript"], list(zip(panels, texts, strict=True)))
    return signals


def channel_files(paths: Path | Sequence[Path]) -> list[Path]:
    """The files of a recording. One NAME.CH1.wav, or a NAME.wav that is absent, stands for all.

    CHiME's CH0 is left out, since it is a close-talking microphone.
    """
    paths = [paths] if isinstance(paths, Path) else list(paths)
    (first, *more), named = paths, _CHIME_NAME.fullmatch(paths[0].name)
    if not more and bool(named) == first.exists() and first.parent.is_dir():
        stem, suffix = (named[1], named[3]) if named else (first.stem, first.suffix)
        siblings = filter(None, (_CHIME_NAME.fullmatch(p.name) for p in first.parent.iterdir()))
        own = [m for m in siblings if m[1] == stem and suffix.lower() in ("", m[3].lower())]
        paths = [first.with_name(m[0]) for m in sorted(own, key=lambda m: int(m[2]))] or paths
    return [path for path in paths if ".ch0." not in path.name.lower()] or paths


def _read(paths: Path | Sequence[Path]) -> Tensor:
    files = channel_files(paths)
    mixture = Recording("", files, [], "").read(None, np.random.default_rng(0)).mixture
    if len(mixture) < 2:
        raise ValueError(f"Expected two or more channels in {files[0]}, found one.")
    return mixture

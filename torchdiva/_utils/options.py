"""What the command knows before it loads torch: its choices, defaults and limits."""

import sys
from pathlib import Path
from typing import Any

# The first is the default.
CHOICES = {
    "keep": ("one", "all"),
    "scheme": ("symmetric", "block_deflation", "deflation"),
    "source_model": ("speech", "rational", "laplace"),
    "hessian": ("measured", "paper"),
    "scaling": ("reference", "unit", "images"),
    "backend": ("auto", "fused", "triton", "plain"),
    "decoder": ("auto", "soundfile", "torchaudio"),
    "encoding": ("float32", "pcm16", "pcm24"),
    "device": ("auto", "cpu", "cuda"),
}
DEFAULTS: dict[str, Any] = {"num_sources": 1, "window": 40.0}
# What a sample takes in each encoding of a stream.
SAMPLE_BYTES = {"pcm16": 2, "pcm24": 3, "pcm32": 4, "float32": 4}
# The default --memory on a CPU: larger batches are no faster, while longer windows sound better.
BATCH_MB, WINDOW_MB = 256, 1024
# The most talkers of a meeting that are extracted at once.
MAX_TALKERS = 64
# The least and the most, and their unit.
LIMITS = {
    "num_sources": (1, 64, ""),
    "num_talkers": (1, MAX_TALKERS, ""),
    "num_blocks": (1, 1000, ""),
    "num_iterations": (0, 1000, ""),
    "input_channels": (1, 1024, ""),
    "rate": (8000, 96_000, " Hz"),
    "window": (1, 10**9, " s"),
    "steps": (1, 10**6, ""),
    "devices": (1, 256, ""),
    "num_nodes": (1, 4096, ""),
    "memory": (0.001, 10**9, " MB"),
}
# The smallest Whisper that is good in many languages. Larger ones make fewer errors, but each turn
# then costs a CPU several times its length.
RECOGNIZER = "openai/whisper-small"
# The smallest is enough to teach a pilot a place, whatever recogniser that later serves.
TEACHER = "openai/whisper-tiny"
TUNING_STEPS = 100


def is_the_command() -> bool:
    """Whether this process is starting as `torchdiva` or `python -m torchdiva`."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # So it reads while Python looks for the module.
        return sys.orig_argv[-len(sys.argv) :][:1] == ["torchdiva"]
    return Path(program).name in ("torchdiva", "torchdiva.exe") and not Path(program).is_dir()


def check_choice(name: str, value: str | None) -> None:
    if value is not None and value not in CHOICES[name]:
        expected = ", ".join(CHOICES[name])
        raise ValueError(f"Expected {name} to be one of {expected}, found {value!r}")


def check_limit(name: str, value: float | None, *, called: str | None = None) -> None:
    least, most, unit = LIMITS[name]
    if value is not None and not least <= value <= most:
        raise ValueError(f"Expected {called or name} from {least} to {most}{unit}, found {value}")

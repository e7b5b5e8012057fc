"""What Kaldi's and lhotse's lists have in common."""

from collections.abc import Callable, Container, Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.report import Report
from torchdiva.io.textfiles import TextError, read_text

Warn = Callable[[str], None]

LHOTSE_SUFFIXES = (".jsonl", ".json", ".yaml", ".yml")
PIPELINE_ADVICE = (
    "is a shell pipeline, which is never run; list the audio file itself (WAV, FLAC and SPHERE "
    "are read directly, and --channels and --rate replace sox)"
)


class Outcome(NamedTuple):
    """What the lists of a folder are to hold.

    Attributes:
        finished: The reports of this run's recordings, by name.
        others: Those of other runs, which stay in the lists that have them.
        spare: The Kaldi tables in the folder that are torchdiva's own, and may be kept in step.
    """

    folder: Path
    finished: Mapping[str, Report]
    others: Mapping[str, Report]
    spare: Container[str] = ()


class Listing(Protocol):
    """A list of recordings that can describe their outputs in its own format."""

    path: Path
    recordings: list[InputRecording]

    def claims(self, folder: Path) -> list[str]:
        """The files that its answer needs in `folder`."""

    def answer(self, outcome: Outcome, warn: Warn) -> dict[str, bytes]:
        """The content of each list, by its name."""


def require_lhotse(path: Path) -> None:
    try:
        import lhotse  # noqa: F401
    except ImportError as error:
        advice = f"reading {path} needs lhotse: pip install 'torchdiva[lhotse]' ({error})"
        raise CorpusError(advice) from error


def read_leniently(path: Path, warn: Warn) -> str:
    """For names and words, where a wrong accent does less harm than it would in a path."""
    try:
        return read_text(path)
    except TextError:
        text = read_text(path, fallback="cp1252")
    warn(f"{path} is not Unicode, so it is read as Western European; save it as UTF-8")
    return text


def format_suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def output_ids(report: Report | None, folder: Path) -> dict[str, Path]:
    """The id and absolute path of each output of a recording, if it is finished."""
    names = report.outputs if report else []
    return {name.removesuffix(".wav"): folder.absolute() / name for name in names}


def by_output_id(reports: Mapping[str, Report]) -> dict[str, Report]:
    return {name.removesuffix(".wav"): r for r in reports.values() for name in r.outputs}


def is_output(path: str, key: str) -> bool:
    """Whether a list's `path` is that of the output with this id, wherever the folder was then."""
    return path.replace("\\", "/").endswith(f"/{key}.wav")

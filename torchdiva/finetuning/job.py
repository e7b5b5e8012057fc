"""A run from start to end: screen the list, train a pilot, and keep the better front end."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from tqdm import tqdm

from torchdiva._utils import options
from torchdiva.adapters.transformers import Recognizer
from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.contents import read_contents
from torchdiva.corpus.planning.collisions import identity
from torchdiva.corpus.running.console import Console, count
from torchdiva.corpus.running.lock import locked
from torchdiva.corpus.running.processes import choose_device
from torchdiva.finetuning import fitting, judging, screening
from torchdiva.finetuning.folder import RunFolder, digest
from torchdiva.finetuning.listing import Problems, read_list
from torchdiva.finetuning.parameters import SCHEDULE
from torchdiva.nn.front_end import FrontEnd
from torchdiva.nn.pilot import Pilot
from torchdiva.nn.trained import storage
from torchdiva.training.recognition import list_reasons
from torchdiva.training.recordings import Recording
from torchdiva.training.rooms import RATE
from torchdiva.transcription.loading import load_recognizer


def finetune(
    listing: Path,
    output: Path,
    *,
    recognizer: str = options.TEACHER,
    language: str | None = None,
    model: str = "pretrained",
    steps: int = options.TUNING_STEPS,
    device: str = "auto",
    overwrite: bool = False,
    quiet: bool = False,
) -> judging.Verdict:
    """The arguments are the command's flags."""
    console, place = Console(quiet=quiet), choose_device(device)
    origin = storage.locate(model, dereverberate=True)
    start, folder = _open(origin), RunFolder(output, overwrite=overwrite)
    for written in (output, folder.checkpoint):
        if identity(written) in {identity(listing), identity(origin)} - {None}:
            raise CorpusError(f"{written} is also an input; name another output")

    problems: Problems = {}
    recordings = read_list(listing, problems)
    texts = sum(bool(one.text) for one in recordings)
    by_targets = sum(bool(one.targets) for one in recordings) >= max(texts, 1)
    if recordings and not texts and not by_targets:
        raise CorpusError(
            f"{listing} has nothing to learn from; give each line `text` or `targets`"
        )
    listener = None
    if texts:
        console.note(f"Loading {recognizer}")
        try:
            listener = load_recognizer(recognizer, language, quiet)
        except CorpusError as error:
            if not by_targets:
                raise
            console.warn(f"training on the targets, and counting no word errors: {error}")
    teacher = None if by_targets else listener
    seconds = SCHEDULE.judged_seconds if by_targets else None
    split = screening.screen(recordings, partial(_why_not, teacher), steps, seconds, problems)
    _announce(problems, split, listing, console)

    pilot = _open(origin).pilot or Pilot(split.num_channels)
    if pilot.num_channels != split.num_channels:
        raise CorpusError(
            f"{origin} was tuned for {pilot.num_channels} channels, and the recordings have "
            f"{split.num_channels}"
        )
    task = {
        "list": _digest_of(recordings, split),
        "model": digest(origin),
        "recogniser": teacher and recognizer,
        "language": teacher and teacher.language,
    }
    with locked(folder.path):
        verb = "Resuming" if folder.begin(task) else "Training"
        console.note(
            f"{verb} on {place.type} from the {'targets' if by_targets else 'transcripts'} of "
            f"{count(len(split.train), 'recording')}, with {len(split.held_out)} held out. "
            f"To watch: tensorboard --logdir {folder.path}"
        )
        tuned = FrontEnd.load(origin, sample_rate=RATE, pilot=pilot)
        with _progress(steps, console, quiet) as on_step:
            fitting.fit(
                tuned,
                teacher,
                split,
                folder.path,
                steps=steps,
                accelerator=place.type,
                on_step=on_step,
            )
        console.note("Comparing on the held-out recordings")
        verdict = judging.judge(
            start, tuned, split.held_out, listener, by_targets=by_targets, device=place
        )
        if verdict.is_better:
            folder.save(FrontEnd.load(origin, pilot=pilot), is_tuned=True)
        elif not folder.has_tuned:
            folder.save(FrontEnd.load(origin), is_tuned=False)
    _report(verdict, folder, console, by_targets=by_targets)
    return verdict


def _open(path: Path) -> FrontEnd:
    front_end = FrontEnd.load(path, sample_rate=RATE)
    if front_end.keep != "one" or front_end.layer.num_sources > 1:
        raise CorpusError(f"{path} keeps several talkers, and fine-tuning chooses one")
    if front_end.layer.scaling != "reference":
        raise CorpusError(f"{path} has the scaling {front_end.layer.scaling!r}, not 'reference'")
    return front_end


def _digest_of(recordings: list[Recording], split: screening.Split) -> str:
    """The lines, wherever their files have moved, and as a sample of the audio what is held out."""
    lines = [
        replace(one, mixture=_names(one.mixture), targets=_names(one.targets)) for one in recordings
    ]
    contents = (read_contents(one.mixture + one.targets) for one in split.held_out)
    return digest([lines, [found and found.digest for found in contents]])


def _names(paths: list[Path]) -> list[Path]:
    return [Path(path.name) for path in paths]


def _why_not(teacher: Recognizer | None, recording: Recording, seconds: float) -> str | None:
    if teacher is None:
        return None if recording.targets else "it has no target"
    return teacher.why_untrainable(recording.text, seconds) if recording.text else "it has no text"


def _announce(problems: Problems, split: screening.Split, listing: Path, console: Console) -> None:
    for line in list_reasons(problems).splitlines()[1:]:
        console.warn(f"leaving out {line.strip()}")
    if (usable := len(split.train) + len(split.held_out)) < screening.MIN_RECORDINGS:
        raise CorpusError(
            f"{listing} has {count(usable, 'usable recording')}; it takes "
            f"{screening.MIN_RECORDINGS} to train on some and judge on others"
        )


@contextmanager
def _progress(steps: int, console: Console, quiet: bool) -> Iterator[Callable[[int, float], None]]:
    """A bar on a terminal, and otherwise a line for each checkpoint."""
    losses: list[float] = []
    with tqdm(
        total=steps, unit="step", leave=False, disable=quiet or not sys.stderr.isatty()
    ) as bar:

        def on_step(step: int, loss: float) -> None:
            losses.append(loss)
            recent = losses[-SCHEDULE.steps_per_epoch :]
            mean = f"loss {sum(recent) / len(recent):.2f}"
            bar.set_postfix_str(mean, refresh=False)
            bar.update(step - bar.n)
            if bar.disable and (step % SCHEDULE.steps_per_epoch == 0 or step == steps):
                console.note(f"Step {step} of {steps}: {mean}")

        yield on_step


def _report(
    verdict: judging.Verdict, folder: RunFolder, console: Console, *, by_targets: bool
) -> None:
    rows = {"Likeness to the targets": verdict.scores if by_targets else None}
    for name, found in (rows | {"Word errors": verdict.words}).items():
        if found:
            before, after, change = found
            console.note(
                f"{name}: {before.value:.1f}% before, {after.value:.1f}% after. The difference is "
                f"{change.value:+.1f} points, with a 95% interval from {change.low:+.1f} to "
                f"{change.high:+.1f}."
            )
    output = folder.output
    if verdict.is_better:
        console.note(f"Wrote {output}. Use it with `torchdiva extract --model {output}`.")
    else:
        kept = "from fewer steps, which was better" if folder.has_tuned else "that it started from"
        console.warn(
            f"the tuned model is no better on the held-out recordings, beyond what chance can do, "
            f"so {output} holds the one {kept}"
        )

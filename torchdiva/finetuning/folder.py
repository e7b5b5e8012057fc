"""The folder beside the output: the checkpoint, the logs, and a record of their task."""

import json
from pathlib import Path
from typing import Any

from torchdiva.corpus.errors import CorpusError
from torchdiva.finetuning.fitting import CHECKPOINT_NAME
from torchdiva.io.audio.atomic import atomic_path, write_atomically
from torchdiva.io.digests import short_digest
from torchdiva.nn.front_end import FrontEnd

FORMAT_VERSION = 1


class RunFolder:
    def __init__(self, output: Path, *, overwrite: bool) -> None:
        """Raises if the output would replace a file that an earlier run did not write."""
        self.output, self.path = output, output.with_name(f"{output.name}.run")
        self.checkpoint = self.path / CHECKPOINT_NAME
        self._file, self._overwrite = self.path / "run.json", overwrite
        if output.is_dir():
            raise CorpusError(f"cannot write the model to {output}: it is a folder")
        self._record = self._read()
        is_foreign = output.exists() and digest(output) not in self._record.get("outputs", [])
        if is_foreign and not overwrite:
            raise CorpusError(f"{output} exists; name another file, or pass --overwrite")

    def begin(self, task: dict[str, Any]) -> bool:
        """Whether it resumes. `task` is all that must be as it was for that."""
        checkpoint, before = self.checkpoint, self._record.get("task", {})
        if self._overwrite:
            for path in [checkpoint, *self.path.glob("events.out.tfevents.*")]:
                path.unlink(missing_ok=True)
        elif checkpoint.exists() and before != task:
            changed = " and ".join(name for name in task if before.get(name) != task[name])
            raise CorpusError(
                f"{self.path} holds a run with another {changed}; name another output, or pass "
                "--overwrite to start again"
            )
        is_tuned = checkpoint.exists() and self._record.get("is_tuned", False)
        self._write(task=task, is_tuned=is_tuned)
        return checkpoint.exists()

    @property
    def has_tuned(self) -> bool:
        """Whether the output is one that fewer steps of this run made, and found to be better."""
        return bool(self._record.get("is_tuned")) and self.output.exists()

    def save(self, front_end: FrontEnd, *, is_tuned: bool) -> None:
        with atomic_path(self.output) as partial:
            front_end.save(partial)
            # Beside the last one's, since a run may be killed between these two files.
            self._write(outputs=[*self._record.get("outputs", [])[-1:], digest(partial)])
        self._write(is_tuned=is_tuned)

    def _read(self) -> dict[str, Any]:
        try:
            record = dict(json.loads(self._file.read_bytes()))
        except (OSError, TypeError, ValueError):
            return {}
        if record.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise CorpusError(f"{self._file} was written by a newer torchdiva; upgrade to read it")
        return record

    def _write(self, **changes: Any) -> None:
        self._record |= {"format_version": FORMAT_VERSION, **changes}
        write_atomically(self._file, json.dumps(self._record, indent=1).encode())


def digest(content: Path | object) -> str:
    """Of a file, or of how anything else is printed."""
    data = content.read_bytes() if isinstance(content, Path) else ascii(content).encode()
    return short_digest(data)

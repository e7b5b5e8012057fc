"""Telling the audio and the pictures that torchdiva may replace from those of the user."""

import os
from pathlib import Path

from torchdiva.io.audio.writing import is_own_output
from torchdiva.io.plotting import is_older_picture
from torchdiva.io.seal import has_seal, is_edited

NOT_OURS = "was not written by torchdiva; move it or pass --overwrite"
EDITED = "was edited since torchdiva wrote it; move it or pass --overwrite"


def is_vacant(path: Path) -> bool:
    """An empty file holds nothing to lose. A broken link does, as in git-annex."""
    return not os.path.lexists(path) or (path.is_file() and not path.stat().st_size)


def is_foreign(path: Path) -> bool:
    """Whether something is there that torchdiva did not write. This reads only the header."""
    if is_vacant(path):
        return False
    return not (
        path.is_file() and (has_seal(path) or is_older_picture(path) or is_own_output(path))
    )


def why_kept(path: Path) -> str | None:
    """Why the file is not to be replaced unasked, if it is not."""
    if is_foreign(path):
        return f"{path} {NOT_OURS}"
    return f"{path} {EDITED}" if not is_vacant(path) and is_edited(path) else None

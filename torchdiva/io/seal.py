"""The tag in the header of audio and pictures, which tells that torchdiva wrote them as they are.

It holds a digest of the rest of the file, since an editor may well keep a file's tags.
"""

import hashlib
import re
import zlib
from pathlib import Path

BLANK = "torchdiva " + 16 * "0"

_SEAL = re.compile(rb"torchdiva ([0-9a-f]{16})")
_HEADER_BYTES = 4096
# In a PNG file this comes before the tag, and a checksum of both comes after it.
_PNG_FIELD, _CHECKSUM_BYTES = b"tEXtSoftware\0", 4


def seal(path: Path) -> None:
    """Fill in the `BLANK` tag of a finished file."""
    found = _find(path)
    assert found
    tag = b"torchdiva " + _digest(path, found)
    if found.string[: found.start()].endswith(_PNG_FIELD):
        tag += zlib.crc32(_PNG_FIELD + tag).to_bytes(_CHECKSUM_BYTES)
    with path.open("rb+") as stream:
        stream.seek(found.start())
        stream.write(tag)


def has_seal(path: Path) -> bool:
    return _find(path) is not None


def is_edited(path: Path) -> bool:
    """Whether it has changed since it was sealed. Earlier releases wrote no seal."""
    found = _find(path)
    return found is not None and found[1] != _digest(path, found)


def _find(path: Path) -> re.Match[bytes] | None:
    with path.open("rb") as stream:
        return _SEAL.search(stream.read(_HEADER_BYTES))


def _digest(path: Path, found: re.Match[bytes]) -> bytes:
    before = hashlib.sha256(found.string[: found.start()])
    with path.open("rb") as stream:
        stream.seek(found.end() + _CHECKSUM_BYTES)
        return hashlib.file_digest(stream, lambda: before).hexdigest()[:16].encode()

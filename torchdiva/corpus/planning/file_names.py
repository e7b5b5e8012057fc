"""Names that are safe and distinct on every file system."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from urllib.parse import quote

_SPECIAL = re.compile(r"[^\w.+-]")


def file_key(name: str) -> str:
    """Names that differ only in case or in how accents are composed are one file on macOS."""
    return unicodedata.normalize("NFC", name).casefold()


def track_label(talker: str, talkers: Iterable[str]) -> str:
    """Punctuation and symbols become `_`, or are spelt as in a URL if they tell talkers apart."""
    label = _plain(talker)
    if any(other != talker and file_key(_plain(other)) == file_key(label) for other in talkers):
        return _SPECIAL.sub(lambda found: quote(found[0], safe="", errors="replace"), talker)
    return label


@lru_cache
def _plain(name: str) -> str:
    """Vowel signs and accents are part of their letters, though `\\w` does not match them."""
    return _SPECIAL.sub(lambda x: x[0] if unicodedata.category(x[0])[0] == "M" else "_", name)

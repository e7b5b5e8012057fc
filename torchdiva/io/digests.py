"""The digest by which stored files tell whether something has changed."""

import hashlib


def short_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]

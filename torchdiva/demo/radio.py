"""Recordings to fine-tune on: a talker at a desk, beside a louder radio."""

import json
from pathlib import Path

from torchdiva.demo.room import SAMPLE_RATE
from torchdiva.demo.scene import make_beside_a_radio
from torchdiva.io.audio.atomic import write_atomically
from torchdiva.io.audio.writing import write_audio

_TAKES = 24


def write_radio_corpus(folder: Path) -> Path:
    """The list, a recording that it lacks, and a clip without the radio. No file is replaced."""
    takes = {f"take_{take:02}.flac": make_beside_a_radio(take) for take in range(_TAKES)}
    sounds = {name: mixture for name, (mixture, _) in takes.items()}
    sounds["new.flac"] = make_beside_a_radio(_TAKES + 3)[0]
    sounds["hello.flac"] = make_beside_a_radio(_TAKES, is_on=False)[0][:, : 2 * SAMPLE_RATE]
    for name, sound in sounds.items():
        if not (folder / name).exists():
            write_audio(folder / name, sound, SAMPLE_RATE)
    if not (listing := folder / "train.jsonl").exists():
        lines = (json.dumps({"mixture": name, "text": text}) for name, (_, text) in takes.items())
        write_atomically(listing, "".join(f"{line}\n" for line in lines).encode())
    return listing

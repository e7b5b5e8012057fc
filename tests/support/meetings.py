"""Recordings with turns, their files, and checks of what is made of them."""

from pathlib import Path

import numpy as np

from tests.support.recordings import RATE, at_microphones, load, mixture, speech


def interview():
    """(talker, time, channel), and (time, channel): one speaks from 1 to 6 s, one from 7 to 12."""
    images = np.zeros((2, 13 * RATE, 4))
    images[0, RATE : 6 * RATE] = at_microphones(0.02 * speech()[: 5 * RATE], 2, 4)
    images[1, 7 * RATE : 12 * RATE] = at_microphones(0.02 * speech()[-5 * RATE :], -3, 4)
    return images, images.sum(0) + 1e-3 * np.random.default_rng(0).standard_normal(images[0].shape)


ROOM = mixture(6.0)


CHANNEL_OF = {"ann": 0, "zoë": 1}


def write(path, *lines):
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def rttm_line(talker, start, stop, recording="room"):
    return f"SPEAKER {recording} 1 {start} {stop - start:.3f} <NA> <NA> {talker} <NA> <NA>"


def assert_holds(path, talker, start, stop):
    expected = ROOM[round(start * RATE) : round(stop * RATE), CHANNEL_OF[talker]]
    np.testing.assert_allclose(load(path), expected, atol=1e-7)


def rttm(folder, *turns):
    return write(folder / "turns.rttm", *(rttm_line(*turn) for turn in turns))


def table(path):
    rows = (line.partition(" ") for line in path.read_text(encoding="utf-8").splitlines())
    return {key: value for key, _, value in rows}


def assert_is_kaldi_folder(folder):
    """What Kaldi's validate_data_dir.sh demands."""
    names = ("wav.scp", "utt2spk", "spk2utt", "text", "segments")
    tables = {name: table(folder / name) for name in names if (folder / name).exists()}
    assert all(list(rows) == sorted(rows, key=str.encode) for rows in tables.values())
    talkers = tables["utt2spk"]
    spoken = [(key, who) for who, keys in tables["spk2utt"].items() for key in keys.split()]
    assert spoken == list(talkers.items())
    assert list(tables.get("text", talkers)) == list(talkers)
    assert list(tables.get("segments", tables["wav.scp"])) == list(talkers)
    if "segments" in tables:
        assert {row.split()[0] for row in tables["segments"].values()} == set(tables["wav.scp"])
    assert all(Path(path).exists() for path in tables["wav.scp"].values())

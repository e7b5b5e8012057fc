"""Guided separation of talkers who are seldom or never alone."""

from functools import cache

import pytest
import soundfile
import torch

from tests.support.devices import SYNCHRONISING, Recorder
from tests.support.scenes import RATE, sdr, talker_in_noise
from tests.support.signals import noise, output_and_gradient, relative_error
from torchdiva import FastDIVA, FrontEnd
from torchdiva.corpus import Settings, extract
from torchdiva.functional.strategies import crosstalk

LENGTH = 6 * RATE
THROUGHOUT = (0, 6), (0, 6)


def rows(*turns):
    seconds = torch.arange(LENGTH) / RATE
    return torch.stack([(start <= seconds) & (seconds < stop) for start, stop in turns])


@cache
def argument(turns=THROUGHOUT, gains=(1, 0.7)):
    """Three microphones in a line, and a talker beyond each end as the first one hears them."""
    speech = talker_in_noise()[1]
    voices = torch.stack([speech[:LENGTH], speech.flip(0)[:LENGTH]]) * rows(*turns)
    delayed = [[voices[k].roll(step * c) for c in range(3)] for k, step in enumerate((1, -1))]
    images = torch.stack(
        [gain * torch.stack(one) for gain, one in zip(gains, delayed, strict=True)]
    )
    hiss = 0.03 * speech.std() * noise(3, LENGTH, dtype=torch.float32)
    return images.sum(0) + hiss, images[:, 0]


def worst(talkers, voices):
    return min(map(sdr, talkers, voices))


def front_end(**options):
    return FrontEnd(RATE, FastDIVA(2, **options))


def test_talkers_with_the_same_turns_are_separated():
    x, talkers = argument()
    voices = front_end()(x, activity=rows(*THROUGHOUT))
    assert max(worst(talkers, voices), worst(talkers, voices.flip(0))) > 10


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_each_output_goes_to_the_talker_whose_turns_it_fits(order):
    turns = (0, 5.2), (0.8, 6)
    x, talkers = argument(turns)
    assert worst(talkers[order], front_end()(x, activity=rows(*turns)[order])) > 10


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_an_init_says_who_is_who_where_the_turns_do_not(order):
    x, talkers = argument()
    before = front_end().extract(argument(((0, 3), (3, 6)))[0], activity=rows((0, 3), (3, 6)))
    init = before.beamformer.next_init[order]
    assert worst(talkers[order], front_end()(x, activity=rows(*THROUGHOUT), init=init)) > 10


def test_a_second_label_on_a_lone_talker_takes_nothing_from_them():
    x, talkers = argument(gains=(1, 0))
    alone = FrontEnd(RATE)(x, activity=rows((0, 6)))[0]
    haunted = front_end()(x, activity=rows((0, 6), (1, 5)))[0]
    assert sdr(talkers[0], haunted) > min(sdr(talkers[0], alone) - 3, 20)


@pytest.mark.parametrize(
    "turns", [[(0, 4), (3, 6)], [(0, 6)] * 4], ids=["time alone", "too few microphones"]
)
def test_fastdiva_does_not_run_where_it_cannot_help(turns, monkeypatch):
    monkeypatch.delattr(crosstalk, "_fastdiva")
    assert front_end()(argument()[0], activity=rows(*turns)).any()


def test_an_item_depends_on_neither_its_batch_nor_empty_rows():
    x, activities = argument()[0], [rows(*THROUGHOUT), rows((0, 4), (3, 6))]
    padded = torch.nn.functional.pad(torch.stack(activities), (0, 0, 0, 2))
    together = front_end()(x.expand(2, -1, -1), activity=padded)
    for found, activity in zip(together, activities, strict=True):
        assert relative_error(found, front_end()(x, activity=activity)) < 1e-3


@pytest.mark.wide
def test_it_has_a_gradient_and_never_waits_for_the_device():
    x, activity = argument()[0][:, :RATE], rows(*THROUGHOUT)[:, :RATE]
    init = noise(2, front_end().stft.num_bins, 3)
    with Recorder() as recorder:
        _, gradient = output_and_gradient(
            front_end(backend="plain"), x, activity=activity, init=init
        )
    assert not recorder.names & SYNCHRONISING
    assert 0 < gradient.norm() < torch.inf


@pytest.mark.wide
def test_an_exported_program_gives_the_same_voices():
    x, given = argument()[0], {"activity": rows(*THROUGHOUT)}
    program = torch.export.export(front_end(), (x,), given)
    assert "extract_guided" in str(program)
    assert relative_error(program.module()(x, **given), front_end()(x, **given)) < 1e-3


def test_each_name_keeps_its_talker_from_window_to_window(tmp_path):
    """The louder talker comes first from FastDIVA, and halfway that becomes the other."""
    halves = argument(gains=(1, 0.4)), argument(gains=(0.4, 1))
    x, talkers = (torch.cat(parts, -1) for parts in zip(*halves, strict=True))
    soundfile.write(tmp_path / "row.wav", x.T, RATE, "FLOAT")
    (turns := tmp_path / "row.csv").write_text("speaker,start,end\nAnn,0,12\nBob,0,12\n")
    options = {"settings": Settings(window=7), "turns": turns, "tracks": True, "quiet": True}
    extract(tmp_path / "row.wav", tmp_path / "out", **options)
    files = sorted(tmp_path.glob("out/tracks/*.wav"))
    voices = torch.stack([torch.from_numpy(soundfile.read(f, dtype="float32")[0]) for f in files])
    assert max(worst(talkers, voices), worst(talkers, voices.flip(0))) > 8

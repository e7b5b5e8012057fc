"""The sweep changes what it says, puts it back, and reuses only what a change cannot reach."""

import numpy as np
import pytest

from recipes.benchmarks.conversations import diarization_error
from recipes.benchmarks.sweep import diarizing, everyone
from recipes.benchmarks.sweep.__main__ import main
from recipes.benchmarks.sweep.changes import changes_to
from recipes.benchmarks.sweep.scenes import FEW_TALKERS, Sounds
from tests.support.recordings import RATE, save, speech
from torchdiva import diarize
from torchdiva.diarization.parameters import TURNS, Turns
from torchdiva.training.corpora import find_noise, find_speech

pytestmark = pytest.mark.wide


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sounds")
    for n in range(4):
        clip = 0.05 * speech()[2 * n * RATE :][: 3 * RATE]
        path = save(folder / "speech" / str(n) / "1" / f"{n}-1-0.flac", clip)
        path.with_name(f"{n}-1.trans.txt").write_text(f"{n}-1-0 WORDS\n")
    save(folder / "noise" / "hiss.flac", 0.05 * np.random.default_rng(0).standard_normal(RATE))
    return folder / "speech", folder / "noise"


@pytest.mark.parametrize("target", [diarizing, everyone])
def test_each_rule_is_switched_off_by_a_parameter_that_exists(target):
    changes = changes_to(target.TOPICS, target.RULES)
    assert {change.name for change in changes if change.way == "off"} == set(target.RULES)


def test_reused_stages_give_what_a_whole_run_gives(folders):
    sounds = Sounds(find_speech(folders[0]), find_noise(folders[1]))
    scene = FEW_TALKERS["interview-in-noise"](sounds, np.random.default_rng(0))
    changes = [c for c in changes_to(diarizing.TOPICS, {}) if c.way == "up"]
    _, *errors = diarizing.scores(scene, changes)
    assert len(np.unique(errors)) > 5
    for change, error in zip(changes, errors, strict=True):
        with change.applied():
            found = diarize(scene.mixture, RATE)
        assert error == [diarization_error(scene.activity()[:, ::80], found[:, ::80])], change.name
    assert Turns() == TURNS


@pytest.mark.parametrize(
    ("target", "name"), [("diarize", "TURNS.max_pause_seconds"), ("everyone", "PLACES.apart")]
)
def test_a_rule_that_matters_costs_something_when_it_is_off(target, name, folders, capsys):
    main([target, *map(str, folders), "--scenes", "interview", "--seeds", "1", "--only", name])
    row = capsys.readouterr().out.splitlines()[-1].split()
    assert row[0] == name
    assert float(row[-2]) > 0


def test_an_unknown_parameter_is_refused(folders, capsys):
    with pytest.raises(SystemExit):
        main(["diarize", *map(str, folders), "--only", "TURN.peak"])
    assert "TURN.peak" in capsys.readouterr().err

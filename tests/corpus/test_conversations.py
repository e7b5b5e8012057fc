"""`--keep all` and `--ref-channel auto`, from files to files."""

import json

import numpy as np
import pytest

from tests.support.meetings import interview, rttm
from tests.support.recordings import (
    RATE,
    assert_extracted_from,
    load,
    mixture,
    save,
    save_channels,
    snr,
    speech,
)
from torchdiva import FrontEnd
from torchdiva.cli import main
from torchdiva.corpus import Settings, extract, read_reports

pytestmark = pytest.mark.wide


def lapels(corpus, crosstalk):
    """Two talkers in turn, each on a channel file of their own. Returns their voices."""
    own = np.zeros((8 * RATE, 2))
    own[: 4 * RATE, 0], own[4 * RATE :, 1] = speech()[: 4 * RATE], speech()[-4 * RATE :]
    noise = 0.01 * np.random.default_rng(0).standard_normal(own.shape)
    save_channels(
        corpus, "room.CH{}.wav", 0.02 * (own + crosstalk * np.roll(own[:, ::-1], 40, 0) + noise)
    )
    return 0.02 * own.sum(1), rttm(corpus, ("ann", 0, 4), ("bob", 4, 8))


def test_keeping_all_is_what_the_front_end_does(corpus, out):
    assert (
        main(["extract", str(save(corpus / "a.wav", mixture(2))), "-o", str(out), "--keep=all"])
        == 0
    )
    assert_extracted_from(out / "a.wav", mixture(2), keep="all")
    assert read_reports(out)[0].settings["keep"] == "all"


def test_everyone_is_kept_through_the_windows_of_a_long_recording(corpus, out, capsys):
    images, samples = interview()
    extract(save(corpus / "a.wav", samples), out, settings=Settings(keep="all", window=5))
    for image, span in zip(
        images, (slice(RATE, 6 * RATE), slice(7 * RATE, 12 * RATE)), strict=True
    ):
        assert snr(image[span, 0], load(out / "a.wav")[span]) > 10
    assert capsys.readouterr().err == ""


def test_a_checkpoint_says_whom_to_keep_unless_told(tmp_path):
    FrontEnd.pretrained(keep="all").save(path := tmp_path / "model.pt")
    assert [Settings(model=path, keep=keep).keep for keep in (None, "one")] == ["all", "one"]


@pytest.mark.parametrize("flag", ["--turns", "--diarize"])
@pytest.mark.parametrize("stored", [None, "one", "all"])
def test_keeping_all_is_refused_with_turns(corpus, out, capsys, flag, stored):
    flags = [f"--turns={rttm(corpus, ('ann', 0, 0.5))}" if flag == "--turns" else flag]
    if stored:
        FrontEnd.pretrained(keep=stored).save(corpus / "model.pt")
        flags.append(f"--model={corpus / 'model.pt'}")
    assert main(["extract", str(save(corpus / "room.wav")), f"-o={out}", "--keep=all", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"no --keep all with {flag}" in line
    assert not out.exists()


def test_turns_overrule_a_checkpoint_that_keeps_all(corpus, tmp_path, capsys):
    source, turns = save(corpus / "room.wav", mixture(2)), rttm(corpus, ("ann", 0.5, 1.5))

    def run(keep):
        settings = Settings(model=tmp_path / f"{keep}.pt")
        (report,) = extract(source, tmp_path / keep, turns=turns, settings=settings)
        return report.status, load(tmp_path / keep / report.outputs[0])

    for keep in ("one", "all"):
        FrontEnd.pretrained(keep=keep).save(tmp_path / f"{keep}.pt")
    np.testing.assert_array_equal(run("all")[1], run("one")[1])

    journal = tmp_path / "all" / "report.jsonl"
    entry = json.loads(journal.read_text())
    entry["settings"]["keep"] = "all"  # As earlier releases wrote it.
    journal.write_text(json.dumps(entry) + "\n")
    assert run("all")[0] == "skipped"
    assert "different settings" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"keep": "both"}, "one, all"),
        ({"keep": "all", "num_sources": 2}, "one source"),
        ({"keep": "all", "geometry": ((0, 0), (0.1, 0)), "directions": (((0, 0),),)}, "steering"),
        ({"ref_channel": "best"}, "a number or 'auto'"),
    ],
)
def test_contradictory_settings_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        Settings(**options)


@pytest.mark.parametrize(
    ("flags", "references"),
    [
        ("", [[1], [1]]),
        ("--ref-channel auto", [[1], [2]]),
        ("--dereverberate", [[1], [2]]),
        ("--dereverberate --ref-channel 2", [[2], [2]]),
    ],
)
def test_each_talker_can_have_their_own_reference(corpus, out, capsys, flags, references):
    _, turns = lapels(corpus, crosstalk=0.15)
    assert (
        main(["extract", str(corpus), "-o", str(out), "--turns", str(turns), *flags.split()]) == 0
    )
    assert [report.reference_channels for report in read_reports(out)] == references
    assert capsys.readouterr().err == ""


def test_a_reference_that_hardly_hears_a_talker_gets_a_stand_in(corpus, out, capsys):
    voices, turns = lapels(corpus, crosstalk=0.002)
    _, bob = extract(corpus, out, turns=turns)
    assert snr(voices[4 * RATE :], load(out / bob.outputs[0])) > 10
    assert "channel 2 stood in for the reference, 1" in capsys.readouterr().err


def test_a_lone_talker_is_heard_at_the_clearly_better_microphone(corpus, out, capsys):
    samples = 0.02 * np.stack([np.roll(speech(), n)[: 4 * RATE] for n in range(3)], 1)
    samples += [0.04, 2e-4, 0.04] * np.random.default_rng(0).standard_normal(samples.shape)
    (report,) = extract(save(corpus / "a.wav", samples), out, settings=Settings(ref_channel="auto"))
    assert (report.reference_channels, capsys.readouterr().err) == ([1], "")

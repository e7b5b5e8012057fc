"""`torchdiva finetune`, from a list to a model."""

import json
import re
import sys

import pytest
import soundfile
import torch

from tests.support.scenes import sdr
from tests.support.spoken import RATE, TEXTS, WHISPER, at_array, save_ctc_model, sentence
from torchdiva import FrontEnd
from torchdiva.cli import main
from torchdiva.demo.radio import write_radio_corpus

pytestmark = pytest.mark.wide
SAMPLES = 38000
PAIRS = [(wanted, rival) for wanted in range(4) for rival in range(4) if wanted != rival]


def voice(number):
    clip = torch.nn.functional.pad(sentence(number), (0, SAMPLES))[:SAMPLES]
    return clip / clip.std() / 40


def scene(wanted, rival):
    """The wanted talker is 6 dB below the rival."""
    return at_array(voice(wanted), 2) + 2 * at_array(voice(rival), -1, seed=1)


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in range(4):
        soundfile.write(f"{number}.wav", voice(number), RATE)
    for wanted, rival in PAIRS[1:]:
        soundfile.write(f"{wanted}{rival}.wav", scene(wanted, rival).T, RATE)
    return [
        {"id": f"{a}{b}", "mixture": f"{a}{b}.wav", "targets": f"{a}.wav", "text": TEXTS[a]}
        for a, b in PAIRS[1:]
    ]


@pytest.fixture(scope="module")
def small_model(tmp_path_factory):
    pytest.importorskip("transformers")
    return save_ctc_model(tmp_path_factory.mktemp("ctc"))


def without(key, rows):
    return [{name: value for name, value in row.items() if name != key} for row in rows]


def finetune(rows, *flags, output="tuned.pt"):
    if not isinstance(rows, str):
        with open("list.jsonl", "w") as stream:  # noqa: PTH123
            stream.writelines(json.dumps(row) + "\n" for row in rows)
    listing = rows if isinstance(rows, str) else "list.jsonl"
    return main(["finetune", listing, "-o", output, *map(str, flags)])


def figures(name, printed):
    line = next(line for line in printed.splitlines() if line.startswith(name))
    return [float(x) for x in re.findall(r"[-+]?\d+\.\d", line)]


def gain_on_a_new_scene():
    with torch.no_grad():
        models = FrontEnd.load("tuned.pt"), FrontEnd.pretrained(dereverberate=True)
        tuned, shipped = (sdr(model(scene(*PAIRS[0]))[0], voice(0)) for model in models)
    return tuned - shipped


def test_it_learns_from_targets_and_logs_for_tensorboard(rows, capsys):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    assert finetune(without("text", rows), "--steps", 12) == 0
    printed = capsys.readouterr()
    before, after, change, low, high = figures("Likeness", printed.out)
    assert 0 < low <= change <= high
    assert change == pytest.approx(after - before, abs=0.11)
    assert "Step 12 of 12" in printed.out
    assert printed.err == ""
    assert gain_on_a_new_scene() > 10
    logs = EventAccumulator("tuned.pt.run").Reload()
    assert len(logs.Scalars("loss")) == 12
    assert {tag.split("/")[1] for tag in logs.Tags()["audio"]} == {"microphone", "extracted"}
    assert FrontEnd.load("tuned.pt.run/last.ckpt").layer.num_iterations == 10


def test_it_learns_from_transcripts_alone(tmp_path, capsys):
    pytest.importorskip("transformers")
    listing = str(write_radio_corpus(tmp_path / "radio"))
    assert finetune(listing, "--recognizer", WHISPER, "--language", "en", "--steps", 30) == 0
    before, after, change, low, high = figures("Word errors", capsys.readouterr().out)
    assert after < before / 2
    assert low <= change <= high < 0
    assert FrontEnd.load("tuned.pt").pilot.num_channels == 6


def test_an_interrupted_run_resumes_to_the_same_weights(rows, capsys, monkeypatch):
    def interrupt(_, message):
        if message.startswith("Step 13"):
            raise KeyboardInterrupt

    rows = without("text", rows)
    assert finetune(rows, "--steps", 13, output="whole.pt") == 0
    with monkeypatch.context() as patch:
        patch.setattr("torchdiva.corpus.running.console.Console.note", interrupt)
        assert finetune(rows, "--steps", 13) == 130
    capsys.readouterr()
    assert finetune(rows, "--steps", 13) == 0
    printed = capsys.readouterr().out
    assert "Resuming" in printed
    assert "Step 10" not in printed
    whole, resumed = (FrontEnd.load(name).pilot.weights for name in ("whole.pt", "tuned.pt"))
    torch.testing.assert_close(resumed, whole)

    assert finetune(rows[1:], "--steps", 13) == 1
    assert "another list" in capsys.readouterr().err


def test_a_model_that_is_no_better_is_not_kept(rows, capsys):
    """The wanted talker is the louder one, and has no place of their own."""
    for place, (wanted, rival) in enumerate(PAIRS[1:]):
        sign = (-1) ** place
        x = 3 * at_array(voice(wanted), 2 * sign) + at_array(voice(rival), -2 * sign, seed=1)
        soundfile.write(f"{wanted}{rival}.wav", x.T, RATE)
    assert finetune(without("text", rows), "--steps", 4) == 0
    assert "no better" in capsys.readouterr().err
    assert FrontEnd.load("tuned.pt").pilot is None
    assert gain_on_a_new_scene() == 0


def test_more_steps_that_are_no_better_leave_the_tuned_model(rows, capsys, monkeypatch, tmp_path):
    rows, verdict = without("text", rows[:4]), "torchdiva.finetuning.judging.Verdict.is_better"
    monkeypatch.setattr(verdict, True)
    assert finetune(rows, "--steps", 1) == 0
    tuned = (tmp_path / "tuned.pt").read_bytes()
    monkeypatch.setattr(verdict, False)
    assert finetune(rows, "--steps", 2) == 0
    assert "from fewer steps" in capsys.readouterr().err
    assert (tmp_path / "tuned.pt").read_bytes() == tuned
    assert finetune(rows, "--steps", 1, "--overwrite") == 0
    assert FrontEnd.load("tuned.pt").pilot is None


def test_a_run_is_not_resumed_on_other_audio_nor_started_from_its_own_checkpoint(rows, capsys):
    rows = without("text", rows[:4])
    assert finetune(rows, "--steps", 1) == 0
    assert finetune([row | {"targets": "3.wav"} for row in rows], "--steps", 1) == 1
    assert "another list" in capsys.readouterr().err
    for row in rows:
        soundfile.write(row["mixture"], scene(3, 2).T, RATE)
    assert finetune(rows, "--steps", 1) == 1
    assert "another list" in capsys.readouterr().err

    assert finetune(rows, "--model", "tuned.pt.run/last.ckpt", "--overwrite") == 1
    assert "also an input" in capsys.readouterr().err
    assert FrontEnd.load("tuned.pt.run/last.ckpt").pilot is not None


def test_targets_need_no_recogniser_also_beside_texts(rows, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert finetune(rows[:4], "--steps", 1) == 0
    assert "counting no word errors" in capsys.readouterr().err
    assert finetune(without("targets", rows), output="other.pt") == 1
    assert "transformers" in capsys.readouterr().err


def test_bad_items_are_named_before_the_first_step(rows, small_model, capsys, monkeypatch):
    soundfile.write("mono.wav", voice(0), RATE)
    soundfile.write("pair.wav", scene(0, 1)[:2].T, RATE)
    soundfile.write("nan.wav", scene(0, 1).T / 0, RATE, "FLOAT")
    soundfile.write("short.wav", scene(0, 1).T[:100], RATE)
    with open("damaged.wav", "w") as stream:  # noqa: PTH123
        stream.write("not audio")
    names = ["mono", "pair", "nan", "short", "damaged", "missing"]
    bad = [{"id": name, "mixture": f"{name}.wav", "text": "hello"} for name in names]
    bad += [{"id": "wordy", "mixture": "10.wav", "text": "word " * 200}]
    bad += [{"id": "unlabelled", "mixture": "10.wav"}]
    seen = []
    monkeypatch.setattr(
        "torchdiva.finetuning.fitting.fit",
        lambda _, __, split, *___, **____: seen.extend([split, capsys.readouterr().err]),
    )
    assert finetune(without("targets", rows) + bad, "--recognizer", small_model) == 0
    split, warnings = seen
    for row in bad:
        assert row["id"] in warnings
    used = [one.name for one in split.train + split.held_out]
    assert sorted(used) == [row["id"] for row in rows]


def test_lhotse_cuts_give_their_supervisions_and_targets(rows, tmp_path):
    lhotse = pytest.importorskip("lhotse", exc_type=ImportError)
    from torchdiva.finetuning.listing import read_list

    def cut(name, *spans):
        whole = lhotse.Recording.from_file("10.wav").to_cut().truncate(offset=0.25).with_id(name)
        whole.supervisions = [
            lhotse.SupervisionSegment(f"{name}{n}", "10", start, seconds, text=text, speaker=who)
            for n, (start, seconds, text, who) in enumerate(spans)
        ]
        whole.target_recording = lhotse.Recording.from_file("1.wav")
        return whole

    cuts = [
        cut("a", (0, 1, "one", "Ann"), (1.25, 0.75, "two", "Ann")),
        cut("b", (0, 1, "one", "Ann"), (1, 1, "two", "Bo")),
        cut("c", (1, 5, "too long", "Ann")),
    ]
    lhotse.CutSet.from_cuts(cuts).to_file("cuts.jsonl.gz")
    problems = {}
    first, second = read_list(tmp_path / "cuts.jsonl.gz", problems)
    assert list(problems) == ["b", "c"]
    example = second.read(None, None)
    assert (first.text, example.text) == ("one", "two")
    torch.testing.assert_close(example.mixture, scene(1, 0)[:, 24000:36000], atol=1e-4, rtol=0)
    torch.testing.assert_close(example.targets[0], voice(1)[24000:36000], atol=1e-4, rtol=0)


def test_a_file_of_the_users_is_not_replaced(rows, tmp_path, capsys):
    (tmp_path / "tuned.pt").write_text("mine")
    assert finetune(without("text", rows), "--steps", 1) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "tuned.pt").read_text() == "mine"
    assert finetune(without("text", rows), "--steps", 1, "--overwrite") == 0
    assert finetune(without("text", rows), "--steps", 2) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: without("text", rows[:3]), "3 usable recordings"),
        (lambda rows: without("text", without("targets", rows)), "nothing to learn from"),
        (lambda _: "absent.jsonl", "no such file"),
        (lambda _: [], "found none"),
    ],
)
def test_a_list_that_will_not_do_gets_one_line(rows, change, message, capsys, tmp_path):
    assert finetune(change(rows)) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.glob("tuned*"))

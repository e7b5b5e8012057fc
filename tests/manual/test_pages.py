"""The examples in the docs run, and their links lead somewhere, and their tables fit the code."""

import re
from pathlib import Path

import pytest
import torch

from tests.released.surface import flags
from torchdiva._utils import options
from torchdiva.corpus.turn_files.formats import read_turns
from torchdiva.demo.scene import make_conversation

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    ROOT / "torchdiva/nn/trained/README.md",
    *sorted(ROOT.glob("docs/*.md")),
]


def examples(page):
    """Those marked `py` rather than `python` need files or packages of the reader's own."""
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.wide
def test_examples_run_and_stay_finite(page):
    names = {}
    exec("\n".join(examples(page)), names)
    assert all(x.isfinite().all() for x in names.values() if isinstance(x, torch.Tensor))


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for name, anchor in re.findall(r"]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [h.lower().replace(" ", "-").replace("`", "") for h in headings]


def test_the_files_that_contributors_are_sent_to_exist():
    text = (ROOT / "docs/contributing.md").read_text(encoding="utf-8")
    paths = re.findall(r"`([\w./]+/(?:\w+\.py)?)`", text)
    assert len(paths) > 30
    assert [
        p for p in paths if not ((ROOT / p).exists() or (ROOT / "torchdiva" / p).exists())
    ] == []


@pytest.mark.parametrize(
    ("command", "page"),
    [
        ("extract", "command-line.md"),
        ("stream", "command-line.md"),
        ("transcribe", "recognition.md"),
        ("finetune", "finetuning.md"),
    ],
)
def test_every_flag_is_described(command, page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    known = {name.split()[1] for name in flags() if name.startswith(f"{command} --")}
    assert known - set(re.findall(r"`(--[\w-]+)`", text)) <= {"--help", "--output"}


def test_the_defaults_in_the_tables_are_the_commands():
    text = (ROOT / "docs/command-line.md").read_text(encoding="utf-8")
    shown = dict(re.findall(r"^\| `--([\w-]+)` \| `(\w+)`", text, re.MULTILINE))
    defaults = {name: choices[0] for name, choices in options.CHOICES.items()}
    defaults |= {name: f"{value:g}" for name, value in options.DEFAULTS.items()}
    assert {name.replace("-", "_"): value for name, value in shown.items()} == defaults


@pytest.mark.parametrize("kind", ["rttm", "csv"])
@pytest.mark.wide
def test_the_sample_turns_are_those_of_the_demo(kind, tmp_path):
    text = (ROOT / "docs/conversations.md").read_text(encoding="utf-8")
    (sample,) = re.findall(rf"```{kind}\n(.*?)```", text, re.DOTALL)
    if kind == "rttm":
        assert sample == (ROOT / "docs/conversation.rttm").read_text(encoding="utf-8")
    (tmp_path / "turns.txt").write_text(sample, encoding="utf-8")
    turns = read_turns(tmp_path / "turns.txt", "conversation", pytest.fail)
    talkers = dict.fromkeys(turn.talker for turn in turns)
    for talker, row in zip(talkers, make_conversation().activity, strict=True):
        own = [turn for turn in turns if turn.talker == talker]
        edges = [time for turn in own for time in (turn.start, turn.start + turn.duration)]
        assert edges == pytest.approx(row.diff().nonzero()[:, 0] / 16000, abs=0.01)

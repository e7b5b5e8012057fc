"""The tutorial runs as it is written, and prints what it shows.

`python -m tests.manual.test_tutorial` writes today's outputs into the page.
"""

import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from difflib import SequenceMatcher
from pathlib import Path

import pytest

from tests.support.spoken import TEXTS

pytestmark = pytest.mark.wide

ROOT = Path(__file__).parents[2]
EVERYTHING = " ".join(TEXTS)
PAGE = ROOT / "docs/tutorial.md"
# A block of code, and the block of output after it.
STEP = re.compile(r"```(sh|py)\n((?:(?!```).)*)```\n\n```text\n(.*?)```", re.DOTALL)


def run(language, code, names):
    """What a block prints. The Python blocks share `names`."""
    if language == "py":
        with redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        return printed.getvalue()
    program = f'torchdiva() {{ {shlex.quote(sys.executable)} -m torchdiva "$@"; }}\n'
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = ["bash", "-ec", program + code]
    printed = subprocess.check_output(command, env=environment, text=True)
    return re.sub(r"Plain torch stood in.*\n", "", printed)  # That depends on the kernel cache.


def share_of_words_right(heard, said=EVERYTHING):
    said, heard = (re.findall(r"[a-z']+", text.lower()) for text in (said, heard))
    return SequenceMatcher(None, said, heard, autojunk=False).ratio()


def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch):
    pytest.importorskip("transformers")
    monkeypatch.chdir(tmp_path)
    text, names = PAGE.read_text(encoding="utf-8"), {}
    steps = STEP.findall(text)
    assert 2 * len(steps) + 1 == text.count("```") // 2  # Only the installation is not run.
    for language, code, shown in steps:
        printed = run(language, code, names)
        # Last digits and misheard words differ from one machine to the next.
        assert printed.count("\n") == shown.count("\n"), printed
        assert SequenceMatcher(None, shown, printed, autojunk=False).ratio() > 0.8, printed

    assert share_of_words_right(names["before"]) < 0.6
    assert share_of_words_right(names["after"]) > 0.8
    assert share_of_words_right(Path("words/conversation.txt").read_text(encoding="utf-8")) > 0.7
    assert share_of_words_right(names["shipped"], TEXTS[3]) < 0.4
    assert share_of_words_right(names["tuned"], TEXTS[3]) > 0.7
    assert share_of_words_right(names["enrolled"], TEXTS[3]) > 0.7


def write_outputs():
    names = {}

    def with_output(step):
        return f"```{step[1]}\n{step[2]}```\n\n```text\n{run(step[1], step[2], names)}```"

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        text = STEP.sub(with_output, PAGE.read_text(encoding="utf-8"))
    PAGE.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    write_outputs()

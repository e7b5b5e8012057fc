"""How the benchmarks count words."""

import re

import numpy as np
import pytest
import torch

from recipes import whisper
from recipes.benchmarks import conversation_words, distant
from recipes.benchmarks.meeting_scenes import Meeting, Turn
from torchdiva.training.batches import Example
from torchdiva.training.word_errors import normalize

pytestmark = pytest.mark.wide


def test_spelling_is_no_error():
    assert normalize("Mr. Lee's got 21, hasn't he?") == normalize(
        "MISTER LEE'S GOT TWENTY ONE HASN'T HE"
    )
    assert normalize("Zwölf, bitte!", "de") == "zwölf bitte"


def test_a_size_names_openais_model(tmp_path):
    assert whisper.full_name("tiny.en") == "openai/whisper-tiny.en"
    assert whisper.full_name(str(tmp_path)) == str(tmp_path)


def test_labels_are_free_but_a_turn_of_the_wrong_talker_counts_twice():
    texts = [(0, "GOOD MORNING"), (1, "HELLO"), (0, "SIT DOWN")]
    meeting = Meeting(torch.empty(0), [Turn(who, 0, 0, np.empty(0), text) for who, text in texts])
    right = [("b", "Good morning."), ("a", "Hello!"), ("b", "Sit down.")]
    assert conversation_words.cp_word_errors(meeting, right).errors == 0
    wrong = conversation_words.cp_word_errors(meeting, [*right[:2], ("a", "Sit down.")])
    assert (wrong.errors, wrong.length) == (4, 5)


def test_distant_gives_each_condition_and_all_together():
    groups = [[(Example("", None, None, "RED GREEN"), heard)] for heard in ("Red, green.", "Red.")]
    assert re.findall(r"([\d.]+) \(", distant.word_errors(groups, str)) == ["0.0", "50.0", "25.0"]

"""Counting word errors, and their intervals."""

import pytest

from torchdiva.training.word_errors import Rate, compare, error_rate, normalize

pytestmark = pytest.mark.wide
SAID = [f"WORD {n}" for n in range(40)]


def test_error_rates_count_words_and_bracket_their_value():
    heard = [text if n % 4 else "WORD" for n, text in enumerate(SAID)]
    value, low, high = error_rate(heard, SAID)
    assert 0 < low < value == 12.5 < high < 25
    assert error_rate(heard * 3, SAID * 3) == error_rate(heard, SAID)


def test_pairing_shows_a_gain_that_the_two_intervals_hide():
    before = ["" if n < 20 else text for n, text in enumerate(SAID)]
    after = ["WORD"] * 8 + before[8:]
    first, second, difference = compare(before, after, SAID)
    assert second.high > first.value
    assert difference.low < difference.value == -10 < difference.high < 0
    assert compare(before, before, SAID).difference == (0, 0, 0)


def test_one_phrase_said_many_times_still_has_an_interval():
    value, low, high = error_rate(["hello", "yellow"] * 10, ["hello"] * 20)
    assert low < value == 50 < high


def test_words_heard_where_none_were_said_are_errors():
    assert error_rate(["a b", "c"], ["a b", ""]).value == 50
    with pytest.raises(ValueError, match="transcripts with words"):
        error_rate(["a"], [""])


def test_other_scripts_keep_their_words_or_are_counted_by_character():
    assert normalize("আমি বাংলা বলি।", "bn") == "আমি বাংলা বলি"
    assert normalize("你好，世界。", "zh") == "你 好 世 界"


def test_a_negative_interval_reads_clearly():
    assert str(Rate(12.5, 6, 20)) == "12.5 (6.0–20.0)"
    assert str(Rate(-5, -8, -2)) == "-5.0 (-8.0 to -2.0)"

"""Which frames a stream's window keeps."""

import pytest
import torch

from torchdiva.functional.common.layout import one_block
from torchdiva.functional.common.settings import DRY_SPEECH
from torchdiva.functional.live.parameters import WINDOW
from torchdiva.functional.live.window import Window, recent_frames
from torchdiva.functional.preprocessing.observation import examine_and_repair

SHIFT = 12


def fed(levels):
    """The window after an update at each of these levels, which are also the output's."""
    window = Window(torch.zeros(1, 1, 4, 0, dtype=torch.complex64))
    for level in levels:
        window = window.with_new(torch.full((1, 1, 4, SHIFT), level + 0j))
        recent = window.x[..., window.earlier :].contiguous()
        observation = window.observed(
            examine_and_repair(recent, one_block(recent, None), DRY_SPEECH)
        )
        window = window.making_room(
            SHIFT, window.x[0, 0, 0].real ** 2, observation.health.counted[0]
        )
    return window


def earlier_levels(window):
    return window.x[0, 0, 0, : window.earlier].real


def test_it_slides_while_the_talker_speaks():
    window = fed([1] * 30 + [0.9] * 30)
    assert window.recent == recent_frames() - SHIFT
    assert window.earlier == DRY_SPEECH.frames(WINDOW.earlier_seconds)
    assert earlier_levels(window).tolist() == pytest.approx([0.9] * window.earlier, rel=0.05)


@pytest.mark.parametrize("pause", [0, 0.3])
def test_the_talker_stays_in_it_through_ten_seconds_of_pause(pause):
    assert earlier_levels(fed([1] * 30 + [pause] * 70)).min() > 0.75


def test_a_quieter_talker_is_taken_in_the_end():
    assert earlier_levels(fed([1] * 30 + [0.4] * 300)).max() <= 0.4

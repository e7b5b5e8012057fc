"""What is put back behind a stream's postfilter."""

import torch

from torchdiva.functional.live.softening import softened


def test_a_hole_in_a_word_is_filled_and_a_pause_is_not():
    talker = torch.ones(1, 50, 3, dtype=torch.complex64) * torch.tensor([1e20, 1e20, 0])
    gains = torch.tensor([1.0, 0.05, 1.0]).repeat(1, 50, 1)
    gains[0, 7, 0] = 0
    word, pause, silence = softened(gains * talker, talker)[0].abs().T / 1e20
    assert word[7] > 0.25
    assert pause.max() < 0.07
    assert not silence.any()

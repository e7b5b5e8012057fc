import numpy as np
import pytest
import torch

from torchdiva.functional.echo import loopback

SIGNAL = torch.arange(4.0)[:, None].expand(2, 4, 5)


@pytest.mark.parametrize("given", [[2, 3], range(2, 4), np.array([2, 3]), torch.tensor([2, 3])])
def test_any_sequence_of_integers(given):
    assert loopback.check(given) == (2, 3)


@pytest.mark.parametrize("given", [6, "6", [1.0], [True], torch.tensor(6), [-1], [1, 1]])
def test_anything_else_is_refused(given):
    with pytest.raises((TypeError, ValueError), match="loopback"):
        loopback.check(given)


def test_split():
    microphones, played = loopback.split(SIGNAL, (1,))
    assert microphones[0, :, 0].tolist() == [0, 2, 3]
    assert played[0, :, 0].tolist() == [1]
    assert loopback.split(SIGNAL, loopback.check(None))[1].shape == (2, 0, 5)
    with pytest.raises(ValueError, match="among the 4 channels, which count from 0"):
        loopback.split(SIGNAL, (4,))
    with pytest.raises(ValueError, match="a microphone besides"):
        loopback.split(SIGNAL, (0, 1, 2, 3))


def test_a_clip_may_come_with_or_without_the_loopback():
    for clip in SIGNAL, SIGNAL[:, [0, 2, 3]]:
        assert loopback.microphones_of_clip(clip, (1,), 4)[0, :, 0].tolist() == [0, 2, 3]

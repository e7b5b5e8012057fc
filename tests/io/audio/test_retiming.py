from contextlib import closing

import numpy as np
import pytest
import torch

from tests.support.recordings import RATE, save, snr
from torchdiva.io.audio.reading import open_audio
from torchdiva.io.audio.retiming import Clock, RetimedFile


def tones(times):
    return np.sin(2 * np.pi * times[:, None] * [440, 6500]) / 2


@pytest.mark.parametrize(
    ("clock", "rate"), [(Clock(0.25, 3e-4), RATE), (Clock(-0.5, -2e-5), 44_100), (Clock(0.1), RATE)]
)
def test_a_file_is_read_on_the_other_clock(tmp_path, clock, rate):
    own = clock.offset + np.arange(3 * rate) / rate / (1 + clock.drift)
    path = save(tmp_path / "a.wav", tones(own), rate, subtype="FLOAT")
    with closing(RetimedFile(open_audio(path), clock, RATE)) as file:
        assert file.num_samples == pytest.approx(own[-1] * RATE, abs=2)
        whole = file.read(0, file.num_samples)
        torch.testing.assert_close(file.read(4321, 30_000), whole[:, 4321:30_000])
    assert not whole[:, : max(round(clock.offset * RATE) - 40, 0)].any()
    inner = np.arange(RATE // 2, 2 * RATE)
    assert snr(tones(inner / RATE), whole.numpy().T[inner]) > 70


def test_clocks_chain_and_invert():
    clock = Clock(12.0, 2e-4)
    back = clock.then(clock.inverse())
    assert (back.offset, back.drift) == pytest.approx((0, 0), abs=1e-12)

import os
import threading

import numpy as np
import pytest

from torchdiva.piping import pcm
from torchdiva.piping.intake import Intake
from torchdiva.piping.lag import Lag


@pytest.mark.parametrize(
    ("encoding", "data"),
    [
        ("pcm16", "0080 0040"),
        ("pcm24", "000080 000040"),
        ("pcm32", "00000080 00000040"),
        ("float32", "000080bf 0000003f"),
    ],
)
def test_each_encoding_both_ways(encoding, data):
    assert pcm.decode(bytes.fromhex(2 * data), encoding, 2).tolist() == [[-1, -1], [0.5, 0.5]]
    assert pcm.encode(np.float32([-1, 0.5]), encoding) == (bytes.fromhex(data), 0)


@pytest.mark.parametrize("encoding", ["pcm16", "pcm24", "pcm32"])
def test_a_loud_output_clips_and_does_not_wrap(encoding):
    data, clipped = pcm.encode(np.float32([1.5, -1e30, np.nan]), encoding)
    assert clipped == 2
    assert pcm.decode(data, encoding, 1)[0] == pytest.approx([1, -1, 0], abs=1e-4)


def test_what_is_no_number_becomes_silence():
    assert not pcm.decode(np.float32([np.nan, np.inf]).tobytes(), "float32", 1).any()


@pytest.mark.parametrize("blocks", [True, False])
def test_the_intake_is_bounded_and_loses_nothing(blocks):
    source, sink = os.pipe()
    os.set_blocking(source, blocks)
    intake, data = Intake(source, capacity=1000), np.random.default_rng(0).bytes(3_000_001)

    def write():
        with os.fdopen(sink, "wb") as file:
            file.write(data)

    threading.Thread(target=write).start()
    pieces = []
    while piece := intake.take(12, 1000):
        assert len(piece) % 12 == 0
        assert intake.waiting < 70_000
        pieces.append(piece)
    os.close(source)
    assert b"".join(pieces) == data[:-1]
    assert intake.waiting == 1


def warnings_in_a_minute(source, speed, start=5.0):
    """The seconds at which they come, for speeds as multiples of real time."""
    lag, found = Lag(), []
    for elapsed in np.arange(start, 60, 0.1):
        received = source * elapsed
        waiting = max(received - speed * (elapsed - start), 0)
        if lag.deserves_warning(waiting=waiting, received=received, elapsed=elapsed):
            found.append(round(elapsed))
    return found


def test_falling_behind_is_warned_of_now_and_then():
    assert warnings_in_a_minute(source=1, speed=0.8) == [10, 40]


@pytest.mark.parametrize(("source", "speed"), [(1, 1.1), (1, 3), (100, 0.5), (100, 3), (2.5, 2)])
def test_catching_up_and_files_are_not(source, speed):
    assert warnings_in_a_minute(source, speed) == []

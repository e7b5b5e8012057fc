"""Hidden sources, on positions that are written down here. Angles are in degrees."""

import numpy as np

from torchdiva.diarization.clustering import cluster
from torchdiva.diarization.crosstalk import add_hidden_sources


def labelled(first, second):
    """The labels of the tracks alone, and those of both ranks."""
    angles = np.radians(np.stack([first, second], 1))
    jitter = 0.02 * np.random.default_rng(0).standard_normal((*angles.shape, 2))
    positions = np.stack([np.cos(angles), np.sin(angles)], 2) + jitter
    tracked = cluster(positions[:, 0])
    return tracked, add_hidden_sources(tracked, positions)


def test_someone_who_is_never_the_loudest_is_a_source():
    _, labels = labelled(np.zeros(40), np.tile([90, np.nan, np.nan, np.nan], 10))
    assert (labels[:, 0] == 0).all()
    assert (labels[::4, 1] == 1).all()


def test_a_neighbour_who_passed_for_fragments_is_split_off():
    first, second = np.tile([0, 0, 0, 0, 28], 8), np.tile([np.nan, 28, np.nan, np.nan, np.nan], 8)
    tracked, labels = labelled(first, second)
    assert (tracked == 0).all()
    assert (labels[:, 0] == (first > 0)).all()


def test_second_positions_that_do_not_agree_are_nobody():
    tracked, labels = labelled(np.zeros(10), np.linspace(45, 315, 10))
    assert (labels[:, 0] == tracked).all()
    assert (labels[:, 1] == -1).all()

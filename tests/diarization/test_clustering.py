"""Clustering, on positions that are written down here. Angles are in degrees."""

import numpy as np
import pytest

from torchdiva.diarization import clustering
from torchdiva.diarization.clustering import cluster

PAUSE = [np.nan] * 3


def sources(*stretches, magnification=1):
    """The label of most of each stretch that is not a pause, numbered as they first occur."""
    angles = np.radians(np.concatenate(stretches))
    jitter = 0.02 * np.random.default_rng(0).standard_normal((len(angles), 2))
    labels = cluster(magnification * (np.stack([np.cos(angles), np.sin(angles)], 1) + jitter))
    parts = np.split(labels, np.cumsum([len(stretch) for stretch in stretches]))
    found = [np.median(p) for p, s in zip(parts, stretches, strict=False) if s is not PAUSE]
    return [list(dict.fromkeys(found)).index(label) for label in found]


def seated(angle, segments=20):
    return np.full(segments, angle)


@pytest.mark.parametrize("step", [2, 8, 15])
def test_who_walks_from_one_seat_to_another_while_speaking_is_one_source(step):
    walk = np.arange(0, 120, step)
    assert sources(seated(0), walk, seated(120), PAUSE, seated(240)) == [0, 0, 0, 1]


def test_who_walks_on_from_where_their_last_turn_ended_is_one_source():
    assert sources(np.arange(0, 90, 4), seated(270), np.arange(90, 180, 4)) == [0, 1, 0]


def test_who_walks_to_and_fro_between_two_close_places_is_one_source():
    there = np.arange(0, 30, 6)
    assert sources(*[seated(0), there, seated(30), there[::-1]] * 3) == [0] * 12


@pytest.mark.parametrize("angle", [12, 20, 35, 60])
def test_neighbours_who_take_turns_are_two_sources(angle):
    assert sources(*[seated(0), seated(angle)] * 3) == [0, 1] * 3


def test_a_stray_segment_between_two_talkers_does_not_join_them():
    first, *_, last = sources(seated(0), [25], seated(50))
    assert first != last


def test_an_echo_belongs_to_its_talker():
    assert sources(*[seated(0, 10), seated(27, 3)] * 4) == [0] * 8


def test_a_closer_look_parts_neighbours_who_speak_once():
    turns = seated(0), PAUSE, seated(15)
    assert (sources(*turns), sources(*turns, magnification=2)) == ([0, 0], [0, 1])


def test_tracks_that_are_merged_in_batches_keep_their_source(monkeypatch):
    monkeypatch.setattr(clustering, "TRACKS_AT_ONCE", 7)
    assert sources(*[seated(0), seated(90), seated(200)] * 10, seated(300)) == [0, 1, 2] * 10 + [3]

import threading

import pytest
import torch

from tests.corpus.corpus_helpers import (
    assert_extracted_from,
    load,
    megabytes_for,
    mixture,
    save,
    save_corpus,
)
from torchdiva.corpus import extract
from torchdiva.corpus.running.pipeline import one_ahead
from torchdiva.stft import STFT


@pytest.fixture
def batch_sizes(monkeypatch):
    """The size of each batch that reaches the front end."""
    forward, sizes = STFT.forward, []

    def record(self, waveform, *args):
        if waveform.dim() == 3:  # The test's own reference runs have no batch axis.
            sizes.append(len(waveform))
        return forward(self, waveform, *args)

    monkeypatch.setattr(STFT, "forward", record)
    return sizes


def run_out_of_memory(monkeypatch, above_samples):
    forward = STFT.forward

    def limited(self, waveform, *args):
        if waveform.numel() > above_samples:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return forward(self, waveform, *args)

    monkeypatch.setattr(STFT, "forward", limited)


def test_similar_lengths_share_a_batch_and_equal_one_at_a_time(corpus, out, batch_sizes):
    for n, seconds in enumerate([4.1, 0.5, 3.4, 0.45, 3.7]):
        save(corpus / f"{n}.wav", mixture(seconds, seed=n))
    extract(corpus, out)
    assert batch_sizes == [3, 2]
    for path in corpus.iterdir():
        assert_extracted_from(out / path.name, load(path))


def test_batches_keep_to_the_memory_budget(corpus, out, batch_sizes):
    extract(save_corpus(corpus, 5), out, memory=2.5 * megabytes_for(0.5))
    assert batch_sizes == [2, 2, 1]


def test_a_batch_that_exhausts_the_device_is_split(corpus, out, batch_sizes, monkeypatch):
    run_out_of_memory(monkeypatch, above_samples=2.5 * mixture().size)
    extract(save_corpus(corpus, 5), out)
    assert batch_sizes == [2, 1, 2]
    for path in corpus.iterdir():
        assert_extracted_from(out / path.name, load(path))


def test_a_recording_that_never_fits_fails_alone_with_advice(corpus, out, monkeypatch):
    run_out_of_memory(monkeypatch, above_samples=mixture().size)
    fits, too_long = extract(save_corpus(corpus, 2), out)
    assert fits.status == "done"
    assert too_long.error == "out of memory; choose a shorter --window"


def test_the_next_item_is_made_while_this_one_is_used():
    started = [threading.Event() for _ in range(3)]
    with one_ahead(event.set() for event in started) as items:
        next(items)
        assert started[1].wait(timeout=60)
        assert not started[2].is_set()

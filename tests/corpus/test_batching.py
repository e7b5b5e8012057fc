import threading

import pytest
import torch

from tests.support import tape
from tests.support.recordings import (
    assert_extracted_from,
    load,
    megabytes_for,
    mixture,
    save,
    save_corpus,
)
from torchdiva.corpus import Settings, extract, read_reports
from torchdiva.corpus.extracting import Extractor
from torchdiva.corpus.planning.memory import Budget
from torchdiva.corpus.reading import Layout, RecordingReader
from torchdiva.corpus.running.threads import one_ahead, parallel_map, pool
from torchdiva.corpus.writing.outputs import Outputs
from torchdiva.io.audio.base import AudioError
from torchdiva.nn.graphs import keeping
from torchdiva.nn.graphs.recording import RECORDERS
from torchdiva.nn.stft import STFT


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


@pytest.fixture
def two_threads(set_threads):
    set_threads(2)


def test_workers_overlap_and_share_the_threads_and_keep_the_order(two_threads):
    second_is_done = threading.Event()

    def work(item):
        assert item != 0 or second_is_done.wait(timeout=60)
        second_is_done.set()
        return item, torch.get_num_threads()

    with parallel_map(work, range(5), 2) as results:
        assert list(results) == [(item, 1) for item in range(5)]
    with pool() as later:
        assert later.submit(torch.get_num_threads).result() == torch.get_num_threads() == 2


def test_an_error_stops_the_workers_and_leaves_none_running(two_threads):
    items, before = iter(range(100)), threading.active_count()
    with pytest.raises(ZeroDivisionError), parallel_map(lambda n: 1 / n, items, 2) as results:
        list(results)
    assert next(items) == 3
    assert threading.active_count() == before


@pytest.mark.parametrize(("count", "room", "threads"), [(8, 2.5, 1), (8, 1.5, 2), (3, 2.5, 2)])
def test_many_batches_go_two_at_once_if_the_memory_allows(
    corpus, out, two_threads, monkeypatch, count, room, threads
):
    seen, extract_batch = set(), Extractor.extract_batch

    def record(*given):
        seen.add(torch.get_num_threads())
        return extract_batch(*given)

    monkeypatch.setattr(Extractor, "extract_batch", record)
    monkeypatch.setattr(Budget, "batches", lambda _, tasks: ([task] for task in tasks))
    extract(save_corpus(corpus, count), out, memory=room * megabytes_for(0.5))
    assert seen == {threads}
    for path in corpus.iterdir():
        assert_extracted_from(out / path.name, load(path))


def test_readers_and_writers_work_side_by_side_and_a_bad_file_fails_alone(corpus, out, monkeypatch):
    """As for a GPU. Each barrier opens only once three threads stand at it."""
    reading, writing = (threading.Barrier(3, timeout=60) for _ in range(2))
    read, write = RecordingReader.read, Outputs.write

    def read_together(reader, *span):
        reading.wait()
        return read(reader, *span)

    def write_together(outputs, piece):
        if writing.wait() == 0:
            raise AudioError("it is the unlucky one")
        write(outputs, piece)

    monkeypatch.setattr(Budget, "helpers", lambda _: 3)
    monkeypatch.setattr(RecordingReader, "read", read_together)
    monkeypatch.setattr(Outputs, "write", write_together)
    reports = extract(save_corpus(corpus, 6), out)
    assert reports == read_reports(out)
    assert sorted(report.status for report in reports) == ["done"] * 4 + ["failed"] * 2
    for report in reports:
        for name in report.outputs:
            assert_extracted_from(out / name, load(corpus / name))


@pytest.mark.parametrize(("count", "replays"), [(15, 0), (16, 15)])
@pytest.mark.wide
def test_a_long_job_is_padded_and_replays_its_graph(corpus, out, monkeypatch, count, replays):
    recorder = tape.Recorder(None)
    monkeypatch.setitem(RECORDERS, "cpu", lambda _: recorder)
    monkeypatch.setattr(Budget, "batches", lambda _, tasks: ([task] for task in tasks))
    monkeypatch.setattr(Budget, "workers", lambda *_: 1)
    extract(save_corpus(corpus, count), out, settings=Settings(backend="plain"))
    assert max(recorder.replays - 1, 0) == replays  # One more is compared with the usual call.
    for path in corpus.iterdir():
        assert_extracted_from(out / path.name, load(path))


def test_a_job_keeps_the_graphs_of_one_size_at_a_time(monkeypatch):
    monkeypatch.setitem(RECORDERS, "cpu", tape.Recorder)
    extractor = Extractor(
        Settings(backend="plain", num_iterations=1), torch.device("cpu"), calls=99
    )
    layout, counts = Layout(2000, 0, (0, 1), 0, 2000), []
    for items in (2, 2, 1, 1):
        extractor.extract_batch(extractor.pack([torch.rand(2, 100)] * items), layout)
        (front_end,) = extractor._front_ends.values()
        counts.append(len(keeping._kept[front_end].graphs))
    assert counts == [0, 1, 0, 1]

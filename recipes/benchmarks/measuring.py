"""SDR, intelligibility and time."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

import fast_bss_eval
import pystoi
import scipy.signal
import torch
from torch import Tensor

from torchdiva.training.rooms import RATE

Result = TypeVar("Result")
# Sound travels 27 m in so many samples.
LONGEST_DELAY = RATE // 12


def sdr(references: Tensor, estimates: Tensor) -> float:
    """BSS Eval SDR in dB, averaged over (source, time) signals in their best order."""
    if not estimates.isfinite().all():
        return -torch.inf
    pair = (signals.double().numpy(force=True) for signals in (references, estimates))
    return float(fast_bss_eval.numpy.sdr(*pair).mean())


def sdr_gain(talkers: Tensor, outputs: Tensor, mixture: Tensor) -> float:
    """The SDR of the outputs for as many talkers, less that of microphone 0."""
    talkers = talkers[: len(outputs)]
    return sdr(talkers, outputs) - statistics.mean(sdr(one[None], mixture[:1]) for one in talkers)


def estoi(dry: Tensor, heard: Tensor) -> float:
    """ESTOI in percent of `heard` against the `dry` speech, both (time,), without their delay."""
    if not heard.isfinite().all():
        return 0.0
    clean, output = (signal.double().numpy(force=True) for signal in (dry, heard))
    lags = scipy.signal.correlation_lags(len(output), len(clean))
    match = abs(scipy.signal.correlate(output, clean)) * (abs(lags) <= LONGEST_DELAY)
    delay = lags[match.argmax()]
    clean, output = clean[max(-delay, 0) :], output[max(delay, 0) :]
    return 100 * pystoi.stoi(clean[: len(output)], output[: len(clean)], RATE, extended=True)


def timed(job: Callable[[], Result], device: str = "cpu") -> tuple[Result, float]:
    """The job's result, and its seconds."""
    wait = torch.get_device_module(device).synchronize
    wait()
    start = time.perf_counter()
    result = job()
    wait()
    return result, time.perf_counter() - start


def race(
    jobs: Mapping[str, Callable[[], object]], rounds: int = 3, device: str = "cpu"
) -> dict[str, float]:
    """Median seconds. The jobs take turns, and the first round does not count."""
    laps = [[timed(job, device)[1] for job in jobs.values()] for _ in range(rounds + 1)]
    return dict(zip(jobs, map(statistics.median, zip(*laps[1:], strict=True)), strict=True))

"""Section V-A: the ISR of one source against the shape of its density, with iterations and time."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from recipes.paper import study as common
from recipes.paper.baselines import bogive_w, quickive2
from recipes.paper.study import BLOCKS, ITERATIONS, TOLERANCE, Study
from torchdiva import FastDIVA, metrics, theory
from torchdiva.simulation import Simulation, c1_mixture, generalized_gaussian

CHANNELS, SAMPLES = 6, 10_000
ALPHAS = (0.1, 0.2, 0.4, 0.7, 1.0, 2.0, 5.0, 10.0)
THEORY = "Theory"
CURVES = ("FastDIVA", "QuickIVE-2", "BOGIVE_w", THEORY)
# With the datasets that are rotated together, and those that are extracted together.
VARIANTS = {"K = 1": (1, 1), "K = 1, rotated": (2, 1), "K = 2": (2, 2)}
# For each method: ISR in dB, and but for the theory the median iterations and CPU ms for a trial.
Point = dict[str, tuple[float, ...]]
Method = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def run(study: Study) -> dict[tuple[str, float], Point]:
    alphas = (0.2, 10.0) if study.quick else ALPHAS
    noise = generalized_gaussian((1, CHANNELS, 1, 100), 1, seed=0)
    _fastdiva(noise, noise[..., 0].mT[None])  # Loads the kernels before anything is timed.
    results = {(name, alpha): _point(study, name, alpha) for name in VARIANTS for alpha in alphas}
    for index, name in enumerate(["isr", "iterations", "milliseconds"]):
        rows = [
            [f"{method}, {variant}", *(results[variant, alpha][method][index] for alpha in alphas)]
            for variant in VARIANTS
            for method, values in results[variant, alphas[0]].items()
            if index < len(values)
        ]
        study.report(f"extraction_{name}", ["α", *(f"{alpha:g}" for alpha in alphas)], rows)
    study.save("extraction", _draw(results))
    return results


def _methods(study: Study, variant: str, done: int) -> dict[str, Method]:
    """The rotated sources are there for FastDIVA's sake, and BOGIVE_w may have fewer trials."""
    methods: dict[str, Method] = {"FastDIVA": _fastdiva}
    if len(set(VARIANTS[variant])) == 1:
        limit = 20 if study.quick else ITERATIONS
        methods["QuickIVE-2"] = partial(
            quickive2, num_blocks=BLOCKS, num_iterations=limit, tolerance=TOLERANCE
        )
        if study.baseline_trials is None or done < study.baseline_trials:
            limit = 20 if study.quick else 1000
            methods["BOGIVE_w"] = partial(bogive_w, num_blocks=BLOCKS, num_iterations=limit)
    return methods


def _point(study: Study, variant: str, alpha: float) -> Point:
    rotated, extracted = VARIANTS[variant]
    random = np.random.default_rng([rotated, round(100 * alpha)])
    isrs, counts, seconds = defaultdict(list), defaultdict(list), defaultdict[str, float](float)
    done = 0
    for size in study.batches(1000, 10):
        simulation = _simulate(size, rotated, extracted, alpha, random)
        init = common.near_truth(simulation, random)
        for name, method in _methods(study, variant, done).items():
            start = time.process_time()
            w, iterations = method(simulation.mixture, init)
            seconds[name] += time.process_time() - start
            isrs[name].append(_isr(w, simulation))
            counts[name].append(iterations.flatten())
        if done < 100:  # The theory varies far less from trial to trial.
            isrs[THEORY].append(_theory(simulation))
        done += size
    point: Point = {
        n: (common.decibels(common.trimmed_mean(torch.cat(x))),) for n, x in isrs.items()
    }
    for name, parts in counts.items():
        iterations = torch.cat(parts)
        point[name] += (int(iterations.median()), 1000 * seconds[name] / len(iterations))
    return point


def _simulate(
    trials: int, datasets: int, kept: int, alpha: float, random: np.random.Generator
) -> Simulation:
    wanted = common.varying_sources((trials, 1, datasets, SAMPLES), alpha, random)
    rotation = torch.linalg.qr(
        generalized_gaussian((trials, 1, datasets, datasets), 1, seed=random)
    )
    background = generalized_gaussian((trials, CHANNELS - 1, kept, SAMPLES), 1, seed=random)
    sources = torch.cat([(rotation.Q @ wanted)[:, :, :kept], background], 1)
    return c1_mixture(sources, num_wanted=1, num_blocks=BLOCKS, seed=random)


def _fastdiva(spec: Tensor, init: Tensor) -> tuple[Tensor, Tensor]:
    layer = FastDIVA.published(1, BLOCKS, ITERATIONS)
    beamformer = layer.estimate(spec, init=init, tolerance=TOLERANCE)
    return beamformer.next_init, beamformer.iterations


def _isr(w: Tensor, simulation: Simulation) -> Tensor:
    """For each trial, the mean over the datasets."""
    signals = simulation.mixture, simulation.images[:, 0]
    return metrics.isr(*((w.movedim(1, 2).conj() @ x.movedim(1, 2)) for x in signals)).mean((1, 2))


def _theory(simulation: Simulation) -> Tensor:
    """Equation 89 with the statistics at the true separating vectors."""
    truth = FastDIVA.published(1, BLOCKS, 0).estimate(
        simulation.mixture, init=simulation.separating[..., 0, :]
    )
    return theory.estimate_isr(simulation.mixture, truth).mean((1, 2))


def _draw(results: dict[tuple[str, float], Point]) -> Figure:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    labels = ["ISR (dB)", "Median iterations", "CPU milliseconds for a trial"]
    for index, (axes, label) in enumerate(zip(figure.subplots(1, 3), labels, strict=True)):
        for variant, style in zip(VARIANTS, ("-", ":", "--"), strict=True):
            points = {alpha: point for (v, alpha), point in results.items() if v == variant}
            for name, values in next(iter(points.values())).items():
                if index < len(values):
                    curve = [point[name][index] for point in points.values()]
                    marks = f"C{CURVES.index(name)}{'x' if name == THEORY else '.'}{style}"
                    axes.plot(list(points), curve, marks, label=f"{name}, {variant}")
        axes.set(xscale="log", yscale="log" if index else "linear", xlabel="α", ylabel=label)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure

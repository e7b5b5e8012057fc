"""Training a source model for a front end that compares two candidates.

A gradient through the solver says little about which source to follow, and a model that is pushed
towards one talker from everywhere ends between two. So each candidate learns to separate whoever it
holds, the model's presence learns how much of that is a talker, and the comparison does the rest.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torchdiva._utils import precision
from torchdiva.functional.common.algebra import divide, squared
from torchdiva.functional.common.context import Context
from torchdiva.functional.common.images import smoothed_image
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import Whitened, whiten
from torchdiva.functional.solver import candidates, initialization, schemes
from torchdiva.functional.strategies import blind
from torchdiva.kernels import backend, ops
from torchdiva.nn.front_end import FrontEnd, stages_of
from torchdiva.nn.trained import storage
from torchdiva.training.batches import Batch
from torchdiva.training.enhancement import Enhancement
from torchdiva.training.losses import at_unit_level, weighted_score
from torchdiva.training.optimizing import adamw_with_cosine

# The gradient passes through so many iterations. One of these counts runs before them, without it.
_DIFFERENTIATED, _LEAD_IN = 3, (0, 0, 1, 1, 2, 4)
# A candidate holds a talker if they are this share of it. Otherwise its output is not scored.
_LEAST_SHARE = 0.15
# Beside the first candidate's score in dB: the second's, which is mostly of a talker who is not
# wanted, the cross-entropy of the presence, and that of the choice.
_SECOND_WEIGHT, _PRESENCE_WEIGHT, _CHOICE_WEIGHT = 0.5, 5.0, 1.5
# The log odds of a choice, for each unit in the logarithm of the ratio of the two powers.
_CHOICE_SLOPE = 3.0
# The gradient through the solver is noisy, so the network in the iterations learns more slowly.
_WEIGHER_RATE = 0.2
_TINY = 1e-20


class CandidateEnhancement(Enhancement):
    """`Enhancement` for a `Neural` source model that `compares_candidates`, with its arguments.

    A batch's first target is the wanted talker, and its second any rival. Validation is of the
    whole front end against the first, so it also counts wrong choices.
    """

    def setup(self, stage: str) -> None:
        if not isinstance(self.front_end, FrontEnd) or not storage.is_storable(
            self.front_end.layer
        ):
            raise ValueError("Expected a FrontEnd with a Neural source model, found another.")
        if self.front_end.loopback:
            raise ValueError("Expected a FrontEnd without a loopback, which this loss cannot use.")

    def training_step(self, batch: Batch) -> Tensor:
        device = batch.mixture.device
        with precision.full(device), backend.running(self.front_end.layer.backend, device):
            scene = _Scene.of(self.front_end, batch)
            mixture, reference = scene.whitened.mixture, scene.whitened.reference
            start = initialization.starting_vectors(scene.whitened, None, scene.settings)
            first = self._candidate(scene, start, batch)
            second = self._candidate(scene, candidates.rest_of(mixture, reference, first.w), batch)
            losses = first.loss + _SECOND_WEIGHT * second.loss
            loss = (losses + _CHOICE_WEIGHT * _choice_loss(first, second)).mean()
        self._log_loss(loss, batch)
        return loss

    def configure_optimizers(self) -> OptimizerLRScheduler:
        model, rate = self.front_end.layer.source_model, self.learning_rate
        return adamw_with_cosine(self, {model.judge: rate, model.weigher: _WEIGHER_RATE * rate})

    def _candidate(self, scene: "_Scene", start: Tensor, batch: Batch) -> "_Candidate":
        with torch.no_grad():
            start = scene.iterate(start, _LEAD_IN[int(torch.randint(len(_LEAD_IN), ()))])
        w = scene.iterate(start, _DIFFERENTIATED)
        extracted, presence, power = scene.output(w)
        voices = stages_of(self.front_end).synthesize(
            extracted, batch.mixture.shape[-1], batch.lengths
        )

        # The target is whom it held before, or both candidates would learn to go to the easier.
        before, after = scene.held(start), scene.held(w)
        targets = batch.targets[torch.arange(len(w), device=w.device), before.talker, None]
        scores = weighted_score(at_unit_level(voices), at_unit_level(targets), self.measures)
        scores = scores[:, 0] * (before.shares.amax(1) > _LEAST_SHARE)
        errors = nn.functional.binary_cross_entropy(presence, after.presence, reduction="none")
        loss = _PRESENCE_WEIGHT * (errors * after.importance).sum((1, 2, 3)) - scores
        return _Candidate(w.detach(), loss, power[:, 0], after.shares[:, 0])


class _Candidate(NamedTuple):
    """With each item's loss, its `speech_power`, and the wanted talker's true share in it."""

    w: Tensor
    loss: Tensor
    power: Tensor
    share: Tensor


def _choice_loss(first: _Candidate, second: _Candidate) -> Tensor:
    """A logistic loss on the comparison, where one holds clearly more of the wanted talker."""
    lead, truth = ((first.power + _TINY) / (second.power + _TINY)).log(), first.share - second.share
    loss = nn.functional.softplus(-_CHOICE_SLOPE * lead * truth.sign())
    return loss * (truth.abs() > _LEAST_SHARE)


class HeldTalker(NamedTuple):
    """The talker of whom an output holds most.

    Attributes:
        talker: Which one, (batch,).
        shares: Every talker's part in the output's loudness, (batch, talker).
        presence: That one's part in each bin and frame, (batch, 1, freq, frame).
        importance: The loudness of those, which sums to one.
    """

    talker: Tensor
    shares: Tensor
    presence: Tensor
    importance: Tensor

    @staticmethod
    def of(beam: Tensor, talkers: Tensor, spectrum: Tensor) -> "HeldTalker":
        """From the STFTs of an output and of the talkers, and each bin's share of the power."""
        gains = divide(_total(beam * talkers.conj()), _total(squared(talkers)) + _TINY)
        parts = squared(gains * talkers)
        presence = parts / (parts + squared(beam - gains * talkers) + _TINY)
        loudness = (spectrum * squared(beam)).pow(0.3)
        importance = loudness / (loudness.sum((2, 3), keepdim=True) + _TINY)
        shares = (presence * importance).sum((2, 3))
        items, index = torch.arange(len(beam), device=beam.device), shares.argmax(1)
        return HeldTalker(index, shares, presence[items, index, None], importance)


class _Scene(NamedTuple):
    """All that does not depend on the weights, which both candidates share."""

    observation: Observation
    whitened: Whitened
    settings: SolverSettings
    talkers: Tensor

    @staticmethod
    @torch.no_grad()
    def of(front_end: FrontEnd, batch: Batch) -> "_Scene":
        stages = stages_of(front_end)
        call = stages.prepare(batch.mixture, batch.lengths)
        spec = stages.suppress_wind(stages.analyze(batch.mixture, call.lengths), call.frames)
        examined = stages.examine(stages.to_layer(spec), call)
        spec, _, observation = stages.dereverberate(examined, call)
        assert observation is not None
        settings = stages.pipeline(spec, call).settings
        talkers = stages.to_layer(stages.stft(batch.targets, batch.lengths))
        return _Scene(observation, whiten(observation, settings), settings, talkers)

    def iterate(self, w: Tensor, count: int) -> Tensor:
        settings, whitened = replace(self.settings, num_iterations=count), self.whitened
        return schemes.solve(whitened.mixture, whitened.reference, None, w, settings)[0]

    def output(self, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What the layer would give, the presence that went into it, and its `speech_power`."""
        model = _KeepsPresence(self.settings.source_model)
        settings, counts = replace(self.settings, source_model=model), torch.zeros(len(w), 1)
        solution = blind.finish(self.observation, self.whitened, (w, counts), None, settings)
        output = solution.output_filter(settings)
        return output.filter(self.observation.x), model.last, model.power

    @torch.no_grad()
    def held(self, w: Tensor) -> HeldTalker:
        mixture, reference = self.whitened.mixture, self.whitened.reference
        image = smoothed_image(mixture, mixture.normalize(w), reference.unit)
        beam = ops.project(image, mixture.x, mixture.blocks)
        return HeldTalker.of(beam, self.talkers, reference.spectrum)


class _KeepsPresence(nn.Module):
    last: Tensor
    power: Tensor

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def presence(self, source: Tensor, rest: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        # Detached, or the iterations would learn to make outputs that are easy to judge.
        source, rest = source.detach(), rest.detach()
        self.last, for_rest = self.model.presence(source, rest, context)
        self.power = candidates.speech_power(self.last, source, context)
        return self.last, for_rest


def _total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)

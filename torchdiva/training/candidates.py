"""Training a source model for a front end that compares two candidates.

A gradient through the solver says little about which source to follow, and a model that is pushed
towards one talker from everywhere ends between two. So each candidate learns to separate whoever it
holds, the model's presence learns how much of that is a talker, and the comparison does the rest.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdiva import precision
from torchdiva.front_end import FrontEnd
from torchdiva.functional import candidates, initialization, schemes
from torchdiva.functional.algebra import divide, squared
from torchdiva.functional.images import image_at, smoothed
from torchdiva.functional.postfilter import postfilter
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import Whitened, whiten
from torchdiva.functional.settings import SolverSettings
from torchdiva.functional.solution import Solution
from torchdiva.kernels import backend, ops
from torchdiva.trained import storage
from torchdiva.training.batches import Batch
from torchdiva.training.enhancement import Enhancement
from torchdiva.training.losses import at_unit_level, weighted_score

# The gradient passes through so many iterations. One of these counts runs before them, without it.
_DIFFERENTIATED, _LEAD_IN = 3, (0, 0, 1, 1, 2, 4)
# A candidate holds a talker if they are this share of it. Otherwise its output is not scored.
_LEAST_SHARE = 0.15
# Beside the first candidate's score in dB: the second's, which is mostly of a talker who is not
# wanted, and the cross-entropy of the presence.
_SECOND_WEIGHT, _PRESENCE_WEIGHT = 0.5, 5.0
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

    def training_step(self, batch: Batch) -> Tensor:
        device = batch.mixture.device
        with precision.full(device), backend.running(self.front_end.layer.backend, device):
            scene = _Scene.of(self.front_end, batch)
            whitened = scene.whitened
            start = initialization.starting_vectors(whitened, None, scene.settings)
            first = scene.iterate(start)
            rest = candidates.rest_of(whitened.mixture, whitened.reference, first.detach())
            losses = [self._loss(scene, w, batch) for w in (first, scene.iterate(rest))]
        loss = losses[0] + _SECOND_WEIGHT * losses[1]
        self.log("loss", loss, prog_bar=True, batch_size=len(batch.names))
        return loss

    def _loss(self, scene: "_Scene", w: Tensor, batch: Batch) -> Tensor:
        extracted, presence = scene.output(w)
        voices = self.front_end._synthesize(extracted, batch.mixture.shape[-1], batch.lengths)
        held = HeldTalker.of(scene.beam(w), scene.talkers, scene.whitened.reference.spectrum)
        targets = batch.targets[torch.arange(len(w), device=w.device), held.index, None]
        scores = weighted_score(at_unit_level(voices), at_unit_level(targets), self.measures)
        errors = nn.functional.binary_cross_entropy(presence, held.presence, reduction="none")
        loss = _PRESENCE_WEIGHT * (errors * held.importance).sum((1, 2, 3))
        return (loss - scores[:, 0] * (held.share > _LEAST_SHARE)).mean()


class HeldTalker(NamedTuple):
    """The talker of whom an output holds most.

    Attributes:
        index: Which one, (batch,).
        share: Their part in the output's loudness, (batch,).
        presence: Their part in each bin and frame, (batch, 1, freq, frame).
        importance: The loudness of those, which sums to one.
    """

    index: Tensor
    share: Tensor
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
        share, index = (presence * importance).sum((2, 3)).max(1)
        items = torch.arange(len(beam), device=beam.device)
        return HeldTalker(index, share, presence[items, index, None], importance)


class _Scene(NamedTuple):
    """All that does not depend on the weights, which both candidates share."""

    observation: Observation
    whitened: Whitened
    settings: SolverSettings
    talkers: Tensor

    @staticmethod
    @torch.no_grad()
    def of(front_end: FrontEnd, batch: Batch) -> "_Scene":
        layer, is_dry = front_end.layer, front_end.dereverberate
        spec, frames, _ = front_end._spectrogram(batch.mixture, batch.lengths)
        wpe = front_end.wpe._prediction() if is_dry else None
        observation = layer._observe(spec, frames, is_dry, False, wpe=wpe)
        settings = layer._settings(spec, is_dry)
        talkers = front_end._for_layer(front_end.stft(batch.targets, batch.lengths))
        return _Scene(observation, whiten(observation, settings), settings, talkers)

    def iterate(self, w: Tensor) -> Tensor:
        def run(start: Tensor, iterations: int) -> Tensor:
            settings = replace(self.settings, num_iterations=iterations)
            whitened = self.whitened
            return schemes.solve(whitened.mixture, whitened.reference, None, start, settings)[0]

        with torch.no_grad():
            w = run(w, _LEAD_IN[int(torch.randint(len(_LEAD_IN), ()))])
        return run(w, _DIFFERENTIATED)

    def output(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """What the layer would give, and the presence that went into it."""
        model = _KeepsPresence(self.settings.source_model)
        filters = postfilter(self.whitened, w, None, replace(self.settings, source_model=model))
        references = self.whitened.health.order[:, :1]
        found = w, torch.zeros_like(references), filters, references
        output = Solution(self.observation, self.whitened, *found).output_filter(self.settings)
        return output.filter(self.observation.x), model.last

    @torch.no_grad()
    def beam(self, w: Tensor) -> Tensor:
        """The output that the presence is of."""
        mixture = self.whitened.mixture
        microphone = mixture.normalize(self.whitened.reference.microphone)
        image = image_at(microphone, w, smoothed(mixture.covariances))
        return ops.project(image, mixture.x, mixture.blocks)


class _KeepsPresence(nn.Module):
    last: Tensor

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def presence(self, *powers: Tensor, context: Any) -> tuple[Tensor, Tensor]:
        # Detached, or the iterations would learn to make outputs that are easy to judge.
        detached = (power.detach() for power in powers)
        self.last, for_rest = self.model.presence(*detached, context=context)
        return self.last, for_rest


def _total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)

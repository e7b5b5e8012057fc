"""Teaching a source model whom to extract, by a loss on the weights of each iteration.

The solver runs without gradients, what it shows the model is kept, and the model learns from that
many times over. Since the iterates come from the model itself, it learns to undo its own mistakes,
as in DAgger (Ross, Gordon and Bagnell, 2011).

The inverse of the talker's true power always leads to the talker, but a network that only estimates
it separates less well than one that was trained through the solver. So the model that training
starts from stays as a teacher, and is corrected only where it heads for the wrong source.
"""

import copy
from collections import deque
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchdiva import checks
from torchdiva.front_end import FrontEnd
from torchdiva.trained import storage
from torchdiva.training.batches import Batch
from torchdiva.training.enhancement import Enhancement
from torchdiva.training.iterates import Iterate, iterates_of

# Of each kind in one update. Fewer make noisier steps, and more make fewer steps in the same time.
_ITERATES_PER_UPDATE = 3
# The stored weights average so many updates, which does what a falling learning rate would.
_AVERAGED_UPDATES = 200


class SupervisedIterations(Enhancement):
    """Fine-tunes the choice of a source, with no gradient through the solver.

    The rule is speech before other sounds, and among talkers the first target, who should be the
    louder. An output that already holds the second target stays with them. The network of the
    output stage is left as it is. Validation is that of `Enhancement`.

    Args:
        front_end: A `FrontEnd` for one source, with a `Neural` source model.
        learning_rate: It stays constant, so that a run may be stopped or extended at any epoch.
        least_contrast: The teacher is corrected where its `contrast` is below this. Zero leads
            nowhere, and the true power gives about 4. More changes its choices sooner, and loses
            more of how well it separates.
        teacher_weight: Its other answers count so many times as much as corrections.
        updates: The optimiser's steps for each new scene.
        memory: How many iterates of each kind are kept to learn from, at about 0.3 MB a second. A
            resumed run collects them anew.
        weights_from: As for `Enhancement`. It is also the teacher.
    """

    def __init__(
        self,
        front_end: nn.Module,
        *,
        learning_rate: float = 1e-3,
        least_contrast: float = 1.0,
        teacher_weight: float = 2.0,
        updates: int = 4,
        memory: int = 800,
        weights_from: str | Path | None = None,
    ) -> None:
        if not isinstance(front_end, FrontEnd) or not storage.is_storable(front_end.layer):
            raise ValueError("Expected a FrontEnd with a Neural source model, found another.")
        super().__init__(front_end, learning_rate=learning_rate, weights_from=weights_from)
        self.automatic_optimization = False
        self.least_contrast, self.teacher_weight = least_contrast, teacher_weight
        self.updates = checks.integer("updates", updates, 1)
        self.corrections: deque[Iterate] = deque(maxlen=checks.integer("memory", memory, 1))
        self.examples: deque[Iterate] = deque(maxlen=memory)
        model: Any = front_end.layer.source_model
        self.teacher = copy.deepcopy(model).requires_grad_(False)
        # The front end's own model follows this one as a moving average.
        self.learner = copy.deepcopy(model)

    def training_step(self, batch: Batch) -> Tensor:
        for item, length in enumerate(batch.lengths):
            scene = batch.mixture[item, :, :length], batch.targets[item, :, :length]
            for iterate in iterates_of(self.front_end, self.teacher, self.least_contrast, *scene):
                (self.corrections if iterate.is_correction else self.examples).append(iterate)
        loss = torch.stack([self._update() for _ in range(self.updates * len(batch.names))]).mean()
        self.log("loss", loss, prog_bar=True, batch_size=len(batch.names))
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.learner.weigher.parameters(), self.learning_rate)

    def _options(self) -> dict[str, Any]:
        names = "learning_rate", "least_contrast", "teacher_weight", "updates"
        return {name: getattr(self, name) for name in names} | {"memory": self.examples.maxlen}

    def _update(self) -> Tensor:
        optimizer: Any = self.optimizers()
        optimizer.zero_grad()
        drawn = [*_draw(self.corrections), *_draw(self.examples)]
        losses = []
        for iterate in drawn:  # One at a time, which needs no padding and stays in the cache.
            weight = 1 if iterate.is_correction else self.teacher_weight
            loss = weight * iterate.loss(self.learner) / len(drawn)
            self.manual_backward(loss)
            losses.append(loss.detach())
        nn.utils.clip_grad_norm_(self.learner.parameters(), 1.0)
        optimizer.step()

        averaged = self.front_end.layer.source_model.parameters()
        with torch.no_grad():
            for average, latest in zip(averaged, self.learner.parameters(), strict=True):
                average.lerp_(latest, 1 / min(self.global_step, _AVERAGED_UPDATES))
        return torch.stack(losses).sum()


def _draw(iterates: deque[Iterate]) -> list[Iterate]:
    return [iterates[i] for i in torch.randperm(len(iterates))[:_ITERATES_PER_UPDATE].tolist()]

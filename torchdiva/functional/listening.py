"""From separating vectors to what gives each source as a microphone hears it."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torchdiva.functional import wiener
from torchdiva.functional.algebra import blend
from torchdiva.functional.context import Reference, describe
from torchdiva.functional.faults import MIN_BINS
from torchdiva.functional.health import Health
from torchdiva.functional.images import Images, image_at
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.recomputation import recomputed
from torchdiva.functional.settings import Solver

# A blind filter is not trusted at all on so few frames for each unknown, and fully on so many.
TRUSTED_FRAMES = (2, 9)
# The least gain that a model can give dry speech. Recognisers suffer from deeper holes.
GAIN_FLOOR = 0.5


@dataclass(frozen=True)
class Output:
    """The last stage, in the solver's basis.

    Attributes:
        sources: Vectors that give the sources, at any scale.
        filters: Those that give them as each listener hears them.
        gains: For each source, bin and frame of the filters' output, if there are any.
    """

    sources: Tensor
    filters: list[Tensor]
    gains: Tensor | None = None


def listen(
    mixture: Mixture,
    w: Tensor,
    reference: Tensor,
    listeners: list[Tensor],
    mask: Tensor | None,
    health: Health,
    solver: Solver,
) -> Output:
    """`listeners` are filters for microphones, as is the `reference`, at which all is judged."""
    if not solver.refine:
        image = partial(image_at, mixture.kernels, mixture.covariances, w)
        return Output(w, list(map(image, listeners)))

    judge = getattr(solver.source_model, "presence", None) if mask is None else None
    if judge:
        judge = partial(judge, context=describe(mixture, w, Reference.of(mixture, reference)))
    trust, gains = trust_in_filters(mixture, health, mask, solver), None
    restrain = partial(restrained, mixture, trust)

    if solver.tuning.is_dry:
        images = Images.of(mixture, w)
        heard = [restrain(images.at(microphone), microphone) for microphone in listeners]
        if judge:
            presence, _ = wiener.ask(judge, *images.split(reference))
            gains = gains_for(presence, trust)
        return Output(w, heard, gains)

    refine = wiener.refine
    if w.requires_grad and not judge:  # Quick to repeat, and it would keep much.
        refine = recomputed(refine)
    microphones = [reference, *(one for one in listeners if one is not reference)]
    goal = wiener.goal_for(judge, mask, len(microphones))
    w, *heard = map(restrain, refine(mixture, w, microphones, goal), microphones)
    return Output(w, heard or [w])


def restrained(mixture: Mixture, trust: Tensor, filters: Tensor, microphone: Tensor) -> Tensor:
    """The filters without rumble, and no further from the microphone than they are trusted."""
    if not mixture.kernels.is_surely_none(trust != 1):
        filters = blend(microphone, filters, trust)
    return without_towers(mixture, filters)


def gains_for(presence: Tensor, trust: Tensor) -> Tensor:
    return 1 - (1 - presence) * ((1 - GAIN_FLOOR) * trust[..., 0])


def without_towers(mixture: Mixture, filters: Tensor) -> Tensor:
    """Rumble comes from all sides, so where no filter can cancel it, the bin is turned down."""
    if mixture.towers is None:
        return filters
    return filters * mixture.towers.gains(filters, mixture.kernels)


def trust_in_filters(
    mixture: Mixture, health: Health, mask: Tensor | None, solver: Solver
) -> Tensor:
    """The filter's share beside the microphone's, as scalars. One microphone is passed through."""
    unknowns = health.live.sum(1) - 1
    trust = (unknowns > 0).to(health.gain.dtype)
    if mask is None and mixture.x.shape[2] >= MIN_BINS:
        fewest, enough = TRUSTED_FRAMES
        frames = mixture.blocks.lengths.to(trust.dtype) / unknowns.clamp_min(1)
        trust = trust * ((frames - fewest) / (enough - fewest)).clamp(0, 1)
    return trust[:, None, None, None, None]

"""The stages from a spectrogram to the filters that extract its sources, in order."""

from dataclasses import replace

from torch import Tensor

from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.dereverberation import wpe
from torchdiva.functional.postprocessing.postfilter import postfilter
from torchdiva.functional.postprocessing.solution import Solution
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.observation import Observation, examine_and_repair
from torchdiva.functional.preprocessing.whitening import whiten
from torchdiva.functional.solver import candidates, initialization, schemes, subband_init
from torchdiva.functional.spatial.channel_selection import close_talking_channels
from torchdiva.kernels.blocks import Blocks


def observe(
    x: Tensor,
    blocks: Blocks,
    settings: SolverSettings,
    prediction: wpe.Prediction | None = None,
    earlier: Health | None = None,
) -> Observation:
    """Examine the recording, once, and repair it. With a `prediction`, dereverberate it too."""
    wanted = None if settings.chooses_reference else settings.ref_channel
    observation = examine_and_repair(x, blocks, settings.tuning, wanted, earlier)
    if prediction is None:
        return observation
    dry = wpe.dereverberate(observation, prediction)
    if settings.chooses_reference:  # From a lapel microphone, WPE could take only speech.
        dry = observation.x.where(close_talking_channels(observation)[..., None, None], dry)
    # From here on the dry signal is the input, and it needs no further repair.
    return replace(observation, x=dry, repair=None)


def extract(
    observation: Observation, mask: Tensor | None, init: Tensor | None, settings: SolverSettings
) -> Solution:
    """FastDIVA. Every scheme, and the sub-band start, takes its steps with `fastdiva.step`."""
    whitened = whiten(observation, settings)
    mixture, reference = whitened.mixture, whitened.reference
    start = initialization.starting_vectors(whitened, init, settings)

    is_unsteered = mask is None and init is None
    if is_unsteered and candidates.applies(settings):
        w, iterations = candidates.solve(mixture, reference, start, settings)
    elif is_unsteered and subband_init.applies(mixture, settings):
        w, iterations = subband_init.solve(mixture, reference, start, settings)
    else:
        w, iterations = schemes.solve(mixture, reference, mask, start, settings)

    filters = postfilter(whitened, w, mask, settings)
    return Solution(observation, whitened, w, iterations, filters, whitened.health.order[:, :1])

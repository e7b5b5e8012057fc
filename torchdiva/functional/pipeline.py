"""The stages from a spectrogram to the sources in it. `nn.stages` has those around them."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchdiva.functional.common.layout import flatten_batch, unflatten_output
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.dereverberation import wpe
from torchdiva.functional.postprocessing.output import OutputFilter
from torchdiva.functional.postprocessing.solution import Solution
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.observation import Observation, examine_and_repair
from torchdiva.functional.spatial.channel_selection import close_talking_channels
from torchdiva.functional.strategies.blind import Blind
from torchdiva.functional.strategies.everyone import Everyone
from torchdiva.functional.strategies.guided import Guided
from torchdiva.functional.strategies.strategy import Hints, Strategy
from torchdiva.kernels.blocks import Blocks


def choose_strategy(keep: str, activity: Tensor | None) -> Strategy:
    if keep == "all":
        return Everyone()
    return Blind() if activity is None else Guided()


@dataclass(frozen=True)
class Pipeline:
    """For one call. `spec` and its `lengths` have the caller's batch axes.

    Attributes:
        num_blocks: None leaves their size to the strategy.
    """

    settings: SolverSettings
    strategy: Strategy
    num_blocks: int | None

    def run(
        self, spec: Tensor, lengths: Tensor, hints: Hints, prediction: wpe.Prediction | None = None
    ) -> Tensor:
        """All stages. With a `prediction`, the recording is dereverberated."""
        observation = self.examine(spec, lengths)
        if prediction is not None:
            observation = self.with_dry(observation, wpe.dereverberate(observation, prediction))
        return self.extract(observation, hints, spec)

    def examine(self, spec: Tensor, lengths: Tensor, earlier: Health | None = None) -> Observation:
        """Judge the channels, once for all later stages, and repair dropouts and hum."""
        settings, lengths = self.settings, lengths.flatten()
        if earlier is not None and earlier.live.shape != spec.shape[:-2]:
            raise ValueError(
                f"Expected after to be for the batch and channels {tuple(spec.shape[:-2])}, found "
                f"{tuple(earlier.live.shape)}."
            )
        if self.num_blocks is None:
            blocks = Blocks.by_size(lengths, spec, self.strategy.block_frames(settings.tuning))
        else:
            blocks = Blocks.by_count(lengths, spec, self.num_blocks)
        wanted = None if settings.chooses_reference else settings.ref_channel
        earlier = None if earlier is None else earlier.flattened()
        return examine_and_repair(flatten_batch(spec), blocks, settings.tuning, wanted, earlier)

    def with_dry(self, observation: Observation, dry: Tensor) -> Observation:
        """From here on WPE's output is the input, and it needs no further repair."""
        if self.settings.chooses_reference:  # From a lapel microphone, WPE could take only speech.
            dry = observation.x.where(close_talking_channels(observation)[..., None, None], dry)
        return replace(observation, x=dry, repair=None)

    def solve(self, observation: Observation, hints: Hints) -> tuple[Solution, OutputFilter]:
        solution = self.strategy.solve(observation, hints, self.settings)
        return solution, self.strategy.output_filter(solution, self.settings)

    def extract(self, observation: Observation, hints: Hints, spec: Tensor) -> Tensor:
        """Find the filters and apply them. The result has the batch axes of `spec`."""
        _, output = self.solve(observation, hints)
        return unflatten_output(output.filter(observation.x), spec, self.settings)

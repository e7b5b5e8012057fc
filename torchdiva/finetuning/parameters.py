"""The tuned numbers of fine-tuning."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """A step is one recording, whose gradient is brought to unit length."""

    # The peak rate. The weights start at zero, and end at about one.
    learning_rate: float = 0.08
    # A checkpoint is written after so many steps,
    steps_per_epoch: int = 10
    # and after so many epochs a few of the held-out recordings are logged.
    epochs_per_validation: int = 3
    validated: int = 2
    # Beside a clean target, so many seconds of a recording are enough for a step, and to judge it.
    step_seconds: float = 8.0
    judged_seconds: float = 30.0


@dataclass(frozen=True)
class HoldOut:
    """The recordings that are not trained on, and decide which model is kept."""

    share: float = 0.2
    # One would give no interval, and more cost more time than they add certainty.
    least: int = 2
    most: int = 30


SCHEDULE = Schedule()
HOLD_OUT = HoldOut()

"""Dealing batches out to epochs, ranks and workers."""

from collections.abc import Callable, Iterator
from typing import Any

from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchdiva._utils import checks
from torchdiva.training.batches import Batch

# From a transcript and the seconds of its audio to why they cannot be used, if they cannot.
Objection = Callable[[str, float], str | None]


class Batches(Dataset[Batch]):
    """An epoch is `len` batches. Batch `epoch * len + i` depends on that number alone."""

    def __len__(self) -> int:
        raise NotImplementedError


class BatchData(LightningDataModule):
    """What the data modules share. Prediction runs on the test split."""

    def __init__(self, batch_size: int, num_workers: int) -> None:
        super().__init__()
        self.batch_size = checks.integer("batch_size", batch_size, 1)
        self.num_workers = checks.integer("num_workers", num_workers, 0)
        self._first_epoch = 0

    def batches(self, split: str) -> Batches:
        raise NotImplementedError

    def transcripts(self) -> list[str]:
        """Those of the training split."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, int]:
        """Lightning starts a resumed run's loader before it tells the sampler the epoch."""
        if self.trainer is None:
            return {}
        done = self.trainer.fit_loop.total_batch_idx + 1
        return {"epoch": int(done // max(self.trainer.num_training_batches, 1))}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._first_epoch = state_dict.get("epoch", 0)

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader("validation")

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader[Batch]:
        return self._loader("test")

    def _leave_out(self, split: str, why: Objection) -> tuple[dict[str, str], int]:
        """Drops what is objected to. It gives the reasons by name, and how many items are left."""
        return {}, 0

    def _loader(self, split: str) -> DataLoader[Batch]:
        batches, trainer = self.batches(split), self.trainer
        ranks, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        if len(batches) < ranks:
            raise ValueError(
                f"Expected a batch of {split} for each of the {ranks} processes, found "
                f"{len(batches)}."
            )
        sampler = _Share(batches, ranks, rank, shuffle=split == "train")
        sampler.set_epoch(self._first_epoch)
        return DataLoader(
            batches,
            batch_size=None,
            sampler=sampler,
            num_workers=self.num_workers,
            persistent_workers=self.num_workers > 0,
        )


class _Share(DistributedSampler[Any]):
    """One rank's batches: new ones in each epoch of training, and otherwise each exactly once."""

    dataset: Batches

    def __iter__(self) -> Iterator[int]:
        if not self.shuffle:
            return iter(range(self.rank, len(self.dataset), self.num_replicas))
        # Ranks must take equally many steps, so the last few batches may be the next epoch's.
        start = self.epoch * self.total_size
        return iter(range(start + self.rank, start + self.total_size, self.num_replicas))

    def __len__(self) -> int:
        return sum(1 for _ in self)

"""The DataModule: each batch is drawn from the weights as they are at that step."""

from collections.abc import Iterator

from lightning import LightningDataModule

from frtcbf.learning.mining import Miner
from frtcbf.learning.repair import RepairBatch
from frtcbf.learning.samplers import Batch, Sampler
from frtcbf.runs.progress import Progress
from frtcbf.support import ranks
from frtcbf.support.tensors import Random

AnyBatch = Batch | RepairBatch


class BarrierData(LightningDataModule):
    """It is its own loader. Having a length keeps Lightning from reading a batch ahead."""

    def __init__(
        self, sampler: Sampler | Miner, seed: int, progress: Progress, last_step: int
    ) -> None:
        super().__init__()
        self.sampler, self.seed, self.progress = sampler, seed, progress
        self.steps = range(progress.step, last_step)

    def train_dataloader(self) -> "BarrierData":
        return self

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[AnyBatch]:
        like = self.sampler.barrier.reference
        for step in self.steps:
            key = (self.seed, ranks.rank(), self.progress.attempt, step)
            yield self.sampler.draw(
                step, Random("batch", *key, device=like.device, dtype=like.dtype)
            )

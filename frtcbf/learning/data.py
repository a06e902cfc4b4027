"""The LightningDataModule. There is no data set: each batch is drawn from the current weights."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning import LightningDataModule

from frtcbf.learning.stage import Stage
from frtcbf.support import ranks
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import Random


class BarrierDataModule(LightningDataModule):
    """An epoch is the `trainer.check_every` steps between two searches.

    It is its own loader. Having a length keeps Lightning from reading a batch ahead.
    """

    def __init__(self, module: Stage) -> None:
        super().__init__()
        if not isinstance(module, Stage):
            raise InputError("expected the frtcbf.BarrierModule that it is to feed", "module")
        self.module = module

    def train_dataloader(self) -> "BarrierDataModule":
        return self

    def val_dataloader(self) -> range:
        """One step, since the search finds its own states."""
        return range(1)

    def __len__(self) -> int:
        return self.module.steps_to_check()

    def __iter__(self) -> Iterator[Any]:
        module = self.module
        accumulated = self.trainer.accumulate_grad_batches if self.trainer else 1
        for count in range(len(self)):
            # Random numbers follow from this key, so a checkpoint needs no generator's state.
            key = [module.settings.seed, ranks.rank(), module.key, module.step]
            key += [count % accumulated] if accumulated > 1 else []
            like = module.reference
            yield module.draw(Random("batch", *key, device=like.device, dtype=like.dtype))

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch  # it was drawn there

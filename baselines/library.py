"""A model that is run by its own library, as that library's tutorial runs it."""

import os
import tempfile
from typing import Any

from torch import Tensor

from cipot_torch import adapters

from .interface import Outcome, Sample

BINS = 10
BATCH = 256
EPOCHS = 100


class PycoxDeepHit:
    """pycox's `DeepHitSingle` on ten even bins, which are far too wide for early events."""

    def __init__(self, train: Sample) -> None:
        os.environ.setdefault("PYCOX_DATA_DIR", tempfile.gettempdir())  # or it writes beside itself
        import torchtuples
        from pycox.models import DeepHitSingle

        self.sample = train
        self.labels = DeepHitSingle.label_transform(BINS)
        self.labels.fit(train.duration.numpy(), train.event.numpy())
        net = torchtuples.practical.MLPVanilla(
            train.x.shape[1], [32, 32], BINS, batch_norm=True, dropout=0.1
        )
        self.model = DeepHitSingle(
            net, torchtuples.optim.Adam(0.01), "cpu", self.labels.cuts, alpha=0.2, sigma=0.1
        )

    def fit(self, validation: Sample, max_epochs: int) -> Outcome:
        from torchtuples.callbacks import EarlyStopping

        epochs = min(EPOCHS, max_epochs)
        leaves_one_over = len(self.sample.x) % BATCH == 1  # but normalisation needs two subjects
        with tempfile.TemporaryDirectory() as folder:
            log = self.model.fit(
                *self._data(self.sample),
                batch_size=BATCH + 1 if leaves_one_over else BATCH,
                epochs=epochs,
                callbacks=[EarlyStopping(file_path=os.path.join(folder, "best.pt"))],
                verbose=False,
                val_data=self._data(validation),
            )
        done = len(log.epochs)
        return Outcome("converged" if done < epochs else "epoch cap", done)

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return adapters.from_frame(self.model.predict_surv_df(x.numpy()))

    def _data(self, sample: Sample) -> tuple[Any, Any]:
        labels = self.labels.transform(sample.duration.numpy(), sample.event.numpy())
        return sample.x.numpy(), labels

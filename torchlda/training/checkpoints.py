"""A training's checkpoints. They hold no paths, so their folder can be moved or shared."""

from pathlib import Path

from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchlda.core.archives import read_archive, write_archive
from torchlda.core.files import reading
from torchlda.training.base import VALIDATION_LOSS, Training

# These are the callbacks' keys in a checkpoint. Lightning's own are made of class names and
# arguments, which may change.
BEST_KEY = "best"
PATIENCE_KEY = "patience"


def read_checkpoint(path: Path, training: Training) -> dict:
    """Return the checkpoint at `path`, which must be of this `training`, or `{}` if absent."""
    if not path.exists():
        return {}
    with reading(path):
        checkpoint = read_archive(path)
        training.on_load_checkpoint(checkpoint)
    return checkpoint


class ArchiveCheckpointIO(TorchCheckpointIO):
    """A plugin with which Lightning writes and reads checkpoints safely."""

    def save_checkpoint(
        self, checkpoint: dict, path: str | Path, storage_options: object = None
    ) -> None:
        """Replace the file at `path` whole, or not at all."""
        write_archive(Path(path), checkpoint)

    def load_checkpoint(self, path: str | Path, *_: object, **__: object) -> dict:
        """Return the checkpoint at `path`, without running any code from it."""
        return read_archive(Path(path))


class ResumableEarlyStopping(EarlyStopping):
    """Early stopping that lets a resumed training have another patience."""

    def __init__(self, patience: int) -> None:
        super().__init__(VALIDATION_LOSS, patience=patience, strict=False)

    @property
    def state_key(self) -> str:
        """The key of this callback's state in a checkpoint."""
        return PATIENCE_KEY

    def load_state_dict(self, state_dict: dict) -> None:
        """Restore the stored state, but keep the patience that this callback was given."""
        super().load_state_dict(self.state_dict() | state_dict | {"patience": self.patience})


class BestCheckpoint(ModelCheckpoint):
    """A callback that keeps `best.ckpt`, of the epoch with the lowest validation loss."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "best", monitor=VALIDATION_LOSS, enable_version_counter=False)

    @property
    def state_key(self) -> str:
        """The key of this callback's state in a checkpoint."""
        return BEST_KEY

    def state_dict(self) -> dict:
        """Return the best score alone, without the paths that Lightning would store."""
        return {} if self.best_model_score is None else {"score": self.best_model_score}

    def load_state_dict(self, state_dict: dict) -> None:
        """Restore the best score, as that of `best.ckpt` in the present folder."""
        path = str(Path(str(self.dirpath), "best.ckpt"))
        score = state_dict["score"]
        self.best_model_path = path
        self.best_model_score = score
        # Lightning ranks the k best checkpoints, and here k is 1.
        self.kth_best_model_path = path
        self.kth_value = score
        self.best_k_models = {path: score}


class LastCheckpoint(ModelCheckpoint):
    """A callback that keeps `last.ckpt`, of the last whole epoch."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "last", enable_version_counter=False)

    def state_dict(self) -> dict:
        """Return no state, so that no path is stored."""
        return {}

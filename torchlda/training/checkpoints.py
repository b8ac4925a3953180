"""A training's checkpoints. They hold no paths, so their folder can be moved or shared."""

from pathlib import Path

from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchlda.core.archives import read_archive, write_archive
from torchlda.core.files import reading
from torchlda.training.base import MONITOR, Training

# The callbacks' keys in a checkpoint. Lightning's own are made of class names and arguments, which may change.
BEST, PATIENCE = "best", "patience"


def read_checkpoint(path: Path, training: Training) -> dict:
    """The checkpoint at `path`, or nothing. It must be of this `training`."""
    if not path.exists():
        return {}
    with reading(path):
        training.on_load_checkpoint(content := read_archive(path))
    return content


class Archives(TorchCheckpointIO):
    """Has Lightning replace a checkpoint whole or not at all, and run no code when it reads one."""

    def save_checkpoint(self, checkpoint: dict, path: str | Path, storage_options: object = None) -> None:
        write_archive(Path(path), checkpoint)

    def load_checkpoint(self, path: str | Path, *_: object, **__: object) -> dict:
        return read_archive(Path(path))


class Patience(EarlyStopping):
    """A resumed training may be given another patience."""

    def __init__(self, patience: int) -> None:
        super().__init__(MONITOR, patience=patience, strict=False)

    @property
    def state_key(self) -> str:
        return PATIENCE

    def load_state_dict(self, state_dict: dict) -> None:
        super().load_state_dict(self.state_dict() | state_dict | {"patience": self.patience})


class Best(ModelCheckpoint):
    """Keeps `best.ckpt`, and remembers its score."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "best", monitor=MONITOR, enable_version_counter=False)

    @property
    def state_key(self) -> str:
        return BEST

    def state_dict(self) -> dict:
        return {} if self.best_model_score is None else {"score": self.best_model_score}

    def load_state_dict(self, state_dict: dict) -> None:
        self.best_model_path = self.kth_best_model_path = str(Path(str(self.dirpath), "best.ckpt"))
        self.best_model_score = self.kth_value = state_dict["score"]
        self.best_k_models = {self.best_model_path: self.kth_value}


class Last(ModelCheckpoint):
    """Keeps `last.ckpt`, of the last whole epoch."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "last", enable_version_counter=False)

    def state_dict(self) -> dict:
        return {}

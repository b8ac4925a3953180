"""The memory of training through a filter, beside backpropagation through the whole record."""

import tempfile
import weakref

import torch

# PyTorch documents this class under this path, and exports it nowhere else.
from torch.utils._python_dispatch import TorchDispatchMode

import torchlda as lda
from benchmarks.timing import Row

SHORT_RECORD = 100  # steps
LONG_RECORD = 10 * SHORT_RECORD
SEGMENT = 100
RECOMPUTE = 10


class PeakMemory(TorchDispatchMode):
    """Finds the most bytes that the tensors which are made inside it hold at once, as `peak`."""

    def __init__(self) -> None:
        super().__init__()
        self.alive: dict[int, int] = {}  # the bytes of each storage, by its id
        self.now = 0
        self.peak = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            outputs = result if isinstance(result, tuple | list) else [result]
            for output in outputs:
                if isinstance(output, torch.Tensor):
                    self._count(output.untyped_storage())
        self.peak = max(self.peak, self.now)
        return result

    def _count(self, storage: torch.UntypedStorage) -> None:
        """Count a storage that has not been seen yet, until it is freed."""
        if id(storage) not in self.alive:
            self.alive[id(storage)] = storage.nbytes()
            self.now += storage.nbytes()
            weakref.finalize(storage, self._free, id(storage))

    def _free(self, key: int) -> None:
        self.now -= self.alive.pop(key)


def peak(steps: int, segment: int, recompute: int | None, kmax: int = 3, batch: int = 16) -> int:
    """Return the peak bytes of an epoch over `steps`. The record itself is not counted."""
    linear = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax))
    tracers = lda.Tracers(6)
    twin = lda.simulate(
        linear, tracers, steps=steps, dt=0.01, batch=batch, generator=torch.Generator()
    )
    seen = twin.observations
    method = lda.AdaptiveFilter(lda.AdaptiveFlow(linear, dt=0.01), tracers)
    training = lda.TrackTraining(
        method, seen, validation=seen[:1], segment=segment, recompute=recompute
    )
    with tempfile.TemporaryDirectory() as folder, PeakMemory() as memory:
        lda.train(training, folder, epochs=1, progress=False, accelerator="cpu")
    return memory.peak


def measure() -> Row:
    """Return the peak memory of plain, truncated and recomputed backpropagation."""
    with torch.inference_mode(False):
        plain = peak(LONG_RECORD, LONG_RECORD, None)
        recomputed = peak(LONG_RECORD, SEGMENT, RECOMPUTE)
        truncated = peak(LONG_RECORD, SEGMENT, None)
        short = peak(SHORT_RECORD, SEGMENT, RECOMPUTE)
    return {
        "ratio": round(plain / recomputed),
        "tenfold_record": round(recomputed / short, 2),
        "plain_mb": round(plain / 1e6, 1),
        "truncated_mb": round(truncated / 1e6, 1),
        "recomputed_mb": round(recomputed / 1e6, 1),
    }


# The row counts bytes, which are the same on any device.
ROWS = {"training-memory": lambda device: measure()}

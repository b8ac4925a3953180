"""The memory of training through a filter, beside plain backpropagation through the whole record."""

import tempfile
import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchlda as lda
from benchmarks.timing import Row

STEPS, SEGMENT, RECOMPUTE = 100, 100, 10


class PeakMemory(TorchDispatchMode):
    """The most bytes that the tensors made inside it have held at once."""

    def __init__(self) -> None:
        super().__init__()
        self.alive: dict[int, int] = {}
        self.now = self.peak = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            for storage in (x.untyped_storage() for x in tree_leaves(result) if isinstance(x, torch.Tensor)):
                if id(storage) not in self.alive:
                    self.alive[id(storage)] = storage.nbytes()
                    self.now += storage.nbytes()
                    weakref.finalize(storage, self._free, id(storage))
        self.peak = max(self.peak, self.now)
        return result

    def _free(self, key: int) -> None:
        self.now -= self.alive.pop(key)


def peak(steps: int, segment: int, recompute: int | None, kmax: int = 3, batch: int = 16) -> int:
    """Of an epoch over `steps`. The record itself is not counted."""
    linear, tracers = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax)), lda.Tracers(6)
    seen = lda.simulate(linear, tracers, steps=steps, dt=0.01, batch=batch, generator=torch.Generator()).observations
    method = lda.AdaptiveFilter(lda.AdaptiveFlow(linear, dt=0.01), tracers)
    training = lda.TrackTraining(method, seen, validation=seen[:1], segment=segment, recompute=recompute)
    with tempfile.TemporaryDirectory() as folder, PeakMemory() as memory:
        lda.train(training, folder, epochs=1, progress=False, accelerator="cpu")
    return memory.peak


def measure() -> Row:
    with torch.inference_mode(False):
        plain, ours = peak(10 * STEPS, 10 * STEPS, None), peak(10 * STEPS, SEGMENT, RECOMPUTE)
        truncated, short = peak(10 * STEPS, SEGMENT, None), peak(STEPS, SEGMENT, RECOMPUTE)
    sizes = {"plain_mb": plain, "truncated_mb": truncated, "recomputed_mb": ours}
    ratios = {"ratio": round(plain / ours), "tenfold_record": round(ours / short, 2)}
    return ratios | {name: round(size / 1e6, 1) for name, size in sizes.items()}


ROWS = {"training-memory": lambda device: measure()}  # it counts bytes, which are the same on any device

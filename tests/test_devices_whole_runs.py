"""Whole simulations, filter runs and maps on another device, and how often they wait for it."""

from dataclasses import replace

import pytest
import shapely
import torch
from torch.testing import assert_close

import check_gpu
import torchlda as lda
from tests.devices import CountedWaits
from tests.oceans import HOUR, KERNEL, SIDE, SLIP, drifters, scattered
from tests.problems import seeded
from torchlda.conformance.second_device import SECOND_DEVICE
from torchlda.core import draws
from torchlda.core.cache import _path_for
from torchlda.core.devices import HOST
from torchlda.kriging.patch import Patch
from torchlda.priors.fitting.context import FitContext
from torchlda.priors.fitting.fit import fit_statistics
from torchlda.priors.local.mixed import MixedPrior
from torchlda.priors.local.mixing import MatrixFields
from torchlda.priors.local.strip import AlongShoreline, ShoreStrip

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
TINY_MAP = lda.MapSettings(
    fit_iterations=2,
    size_ratio=9.0,
    faintest_part=10.0,
    tolerance=0.03,
    least_neighbours=12,
    most_neighbours=12,
    variance_points=20,
    points_per_length=2.0,
)


def generators(count):
    return [torch.Generator().manual_seed(seed) for seed in range(count)]


def test_an_experiment_draws_the_same_numbers_in_any_batch():
    like = torch.zeros(())
    together = draws.normal(draws.fork(generators(3)), torch.Size([3]), [2, 20], like)
    for noise, generator in zip(together, generators(3), strict=True):
        seed = int(torch.randint(2**62, (), generator=generator))
        assert torch.equal(noise, torch.randn(2, 20, generator=torch.Generator().manual_seed(seed)))


def test_a_twin_experiment_waits_as_often_in_any_batch():
    def waits(batch):
        flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(1))
        tracers = lda.Tracers(3, 0.3)
        method = lda.ETKF(flow, tracers, 5, rotate=True)
        with CountedWaits() as device:
            method.to(SECOND_DEVICE)
            before = device.waits
            twin = lda.simulate(flow, tracers, steps=3, dt=0.01, generator=generators(batch))
            assert device.holds(
                lda.run(method, twin.observations, generator=generators(batch)).mean
            )
        return device.waits - before

    assert waits(2) == waits(5) > 0


def test_an_iteration_of_the_fit_waits_twice():
    """Once for the unit of length, and once for the cost."""
    record = drifters(4, 3)
    context = FitContext(largest_small=SIDE / 10, steering=torch.eye(2).repeat(12, 2, 1, 1))
    waits = []
    with CountedWaits() as device:
        settings = TINY_MAP.changed(fit_iterations=5)
        fit_statistics(
            record, HOUR, settings, lambda _: waits.append(device.waits), context, SECOND_DEVICE
        )
    assert waits[1] - waits[0] == 2


def test_a_large_patch_by_a_shore_waits_twice():
    """Once for the host to find the places near the shore, and once to check the factor."""
    record = drifters(4, 3)
    box = torch.tensor([[0, 0], [SIDE, SIDE]], dtype=torch.float64)
    land = shapely.box(0.99 * SIDE, 0.99 * SIDE, SIDE, SIDE)
    strip = ShoreStrip(box.numpy(), SIDE / 100, land, record.probes.position.numpy())
    prior = MixedPrior(
        KERNEL, AlongShoreline(MatrixFields.of_scalars(box, torch.ones(1, 2, 2)), strip)
    )
    with CountedWaits() as device:
        prior, slip, record = (each.to(SECOND_DEVICE) for each in (prior, SLIP, record))
        Patch(prior, slip, record)  # The first one also finds the kernel's unit of length.
        large = record[torch.arange(200, device=SECOND_DEVICE) % len(record)]
        before = device.waits
        Patch(prior, slip, large)
    assert device.waits - before == 2


def answers(device):
    """Fit a small map, and return its mean, its covariance, its samples and its grid."""
    record = drifters(4, 7)
    record = replace(record, wind=torch.randn(28, 2, generator=seeded(), dtype=torch.float64))
    analysis = lda.assimilate(record, settings=TINY_MAP, device=device)
    probes = scattered(2, 1, 2)
    at_probes = [analysis.mean_at(probes), analysis.covariance_at(probes)]
    at_probes.append(analysis.draw(2, seeded())(probes))
    assert {each.is_cpu for each in at_probes} == {device == HOST}
    grid = analysis.to_dataset()
    return [each.cpu() for each in at_probes] + [
        torch.tensor(grid[x].values) for x in ("u", "u_std")
    ]


def assert_same_answers(found):
    for mine, of_cpu in zip(found, answers(HOST), strict=True):
        assert_close(mine, of_cpu, rtol=0, atol=0.01 * float(of_cpu.abs().max()))


@pytest.fixture
def few_patches(light_calibration, monkeypatch):
    monkeypatch.setattr("torchlda.analysis.resolution.PATCHES", 1)
    monkeypatch.setattr("torchlda.analysis.gridding.spectrum.PATCHES", 1)


def test_a_whole_map_keeps_to_its_device(few_patches, monkeypatch):
    factorise = torch.linalg.cholesky_ex
    on_host = []

    def watched(matrix, **options):
        on_host.append(matrix.is_cpu)
        return factorise(matrix, **options)

    with CountedWaits(), monkeypatch.context() as patch:
        patch.setattr(torch.linalg, "cholesky_ex", watched)
        found = answers(SECOND_DEVICE)
    assert on_host
    assert not any(on_host)
    assert_same_answers(found)


@needs_cuda
def test_a_map_on_cuda_agrees_with_the_cpu(few_patches):
    assert_same_answers(answers(torch.device("cuda")))


def test_each_kind_of_device_has_its_own_spin_up():
    ocean = lda.QuasiGeostrophicFlow(16, dt=0.25, spin_up=2)
    on_cpu = ocean.key
    assert set(on_cpu) == {"ocean", "spin_up"}  # as in the first release, whose entries still serve
    assert _path_for("spin-up", ocean.to("meta").key) != _path_for("spin-up", on_cpu)


def test_the_check_of_a_gpu_says_when_there_is_none(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert check_gpu.main([]) == 2
    assert "There is no GPU" in capsys.readouterr().err


@pytest.mark.parametrize(("status", "commands"), [(0, 2), (1, 1)])
def test_a_gpu_is_timed_only_if_it_passes_the_tests(monkeypatch, status, commands):
    called = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "a GPU")
    monkeypatch.setattr("subprocess.call", lambda command, cwd: called.append(command) or status)
    assert check_gpu.main(["--only", "letkf"]) == status
    assert len(called) == commands
    assert status or called[1][-4:] == ["--device", "cuda", "--only", "letkf"]

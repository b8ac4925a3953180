import math

import pytest
import torch
from torch.testing import assert_close

import torchlda as lda
from torchlda.bases.pairs import normal_equations, velocity_covariance
from torchlda.core.layout import to_real

pytestmark = pytest.mark.usefixtures("float64")
SIZE = (3.0, 7.0)
FAMILIES = {
    "incompressible": lambda: lda.IncompressibleBasis((2, 3), SIZE),
    "divergent": lambda: lda.DivergentBasis(2, SIZE),
    "shear": lambda: lda.ShearBasis(3, SIZE),
    "shallow water": lambda: (
        lda.BalancedBasis(1, SIZE) + lda.GravityBasis(2, SIZE, rossby=0.3, burger=2.0)
    ),
    "with background": lambda: (
        lda.IncompressibleBasis(torch.tensor([[4, -1], [0, 2]]), SIZE) + lda.UniformBasis(SIZE)
    ),
}


@pytest.fixture(params=FAMILIES)
def basis(request, float64):
    return FAMILIES[request.param]()


def random(basis, *batch):
    return torch.randn(*batch, basis.modes, dtype=torch.complex128)


def gradient(field, points):
    points = points.clone().requires_grad_()
    return torch.autograd.grad(field(points).sum(), points)[0]


def test_velocity_is_the_sum_over_both_conjugates(basis):
    c = random(basis)
    points = 20 * torch.randn(6, 2)
    k = basis.wavenumbers * math.tau / torch.tensor(SIZE)
    half = (torch.exp(1j * (points @ k.T)) * c) @ basis.polarisation
    expected = (half + half.conj()).real
    assert_close(basis.velocity(c, points), expected)
    assert_close(basis.matrix(points) @ to_real(c), expected)
    assert_close(basis.velocity_series(c[None])[0](points), expected)


@pytest.mark.parametrize(
    "field", ["velocity", "vorticity", "divergence", "streamfunction", "height"]
)
def test_grids_agree_with_points(basis, field):
    c = random(basis, 2, 3)
    grid = lda.Grid(torch.randn(4), torch.randn(5))
    evaluate = getattr(basis, field)
    assert_close(evaluate(c, grid).flatten(2, 3), evaluate(c, grid.points))


def test_vorticity_and_divergence_are_derivatives(basis):
    c = random(basis)
    points = torch.randn(6, 2)
    du, dv = (gradient(lambda x, i=i: basis.velocity(c, x)[:, i], points) for i in range(2))
    assert_close(basis.vorticity(c, points), dv[:, 0] - du[:, 1])
    assert_close(basis.divergence(c, points), du[:, 0] + dv[:, 1])


@pytest.mark.parametrize("family", [lda.IncompressibleBasis, lda.BalancedBasis, lda.ShearBasis])
def test_the_streamfunction_gives_an_incompressible_flow(family):
    basis = family(2, SIZE)
    points = torch.randn(6, 2)
    c = random(basis)
    slope = gradient(lambda x: basis.streamfunction(c, x), points)
    assert_close(basis.velocity(c, points), torch.stack([-slope[:, 1], slope[:, 0]], -1))


def test_divergent_modes_have_no_vorticity():
    basis = lda.DivergentBasis(2, SIZE)
    assert basis.vorticity(random(basis), torch.randn(6, 2)).abs().max() < 1e-12
    assert_close(basis.gain, torch.ones(basis.modes))


def test_free_modes_solve_the_shallow_water_equations():
    basis = FAMILIES["shallow water"]()
    rossby = 0.3
    burger = 2.0
    c = random(basis)
    points = torch.randn(6, 2)
    rate = 1j * basis.frequency * c
    u = basis.velocity(c, points)
    forces = torch.stack([-u[:, 1], u[:, 0]], -1) + gradient(lambda x: basis.height(c, x), points)
    assert_close(basis.velocity(rate, points), -forces / rossby)
    assert_close(basis.height(rate, points), -burger * basis.divergence(c, points) / rossby)


def test_gravity_modes_have_unit_norm():
    basis = lda.GravityBasis(2, burger=2.0)
    height = basis.height(torch.eye(basis.modes), torch.zeros(1, 2))[:, 0] / 2
    assert_close(basis.gain + height**2, torch.ones(basis.modes))


def test_energy_follows_parseval():
    basis = lda.IncompressibleBasis(3, SIZE)
    c = random(basis)
    assert_close(
        basis.velocity(c, basis.grid(8)).square().sum(-1).mean() / 2, c.abs().square().sum()
    )


def test_normal_equations_equal_the_dense_products(basis):
    points = 9 * torch.randn(2, 7, 2)
    weight = torch.rand(2, 7)
    velocity = torch.randn(2, 7, 2)
    matrix, vector = normal_equations(basis, points, weight, velocity)
    rows = basis.matrix(points)
    assert_close(matrix, torch.einsum("bn,bnci,bncj->bij", weight, rows, rows))
    assert_close(vector, torch.einsum("bn,bnci,bnc->bi", weight, rows, velocity))


def test_velocity_covariance_equals_that_of_the_columns_of_a_root(basis):
    columns = random(basis, 2, 9)
    grid = lda.Grid(torch.randn(4), torch.randn(3))
    covariance = to_real(columns).mT @ to_real(columns)
    fields = basis.velocity(columns, grid)
    expected = torch.einsum("bsyxi,bsyxj->byxij", fields, fields)
    assert_close(velocity_covariance(basis, covariance, grid), expected)
    assert_close(velocity_covariance(basis, covariance, grid.points), expected.flatten(1, 2))


def test_double_restores_full_precision():
    assert lda.IncompressibleBasis(2).float().double().size[0] == math.tau


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lda.IncompressibleBasis(0), "kmax"),
        (lambda: lda.IncompressibleBasis(2.5), "kmax"),
        (lambda: lda.IncompressibleBasis(2, size=-1), "size"),
        (lambda: lda.IncompressibleBasis(torch.tensor([[0, 0]])), "exclude zero"),
        (lambda: lda.GravityBasis(1, rossby=0), "rossby"),
        (lambda: lda.ShearBasis(1) + lda.ShearBasis(1, 3.0), "share one domain"),
        (lambda: lda.ShearBasis(2).velocity(torch.ones(3), torch.ones(1, 2)), "has 2 modes"),
        (lambda: lda.ShearBasis(2).velocity(torch.ones(2), torch.ones(1, 3)), "last axis"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(lda.InputError, match=message):
        call()

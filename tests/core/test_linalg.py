import pytest
import torch
from torch.testing import assert_close

from torchlda.core import linalg


@pytest.mark.parametrize("batch", [(), (3,), (2, 5)], ids=["one", "few", "by blocks"])
@pytest.mark.parametrize("size", [1, 33, 131])
def test_inverse_determinant_and_their_gradients(batch, size):
    factor = torch.randn(*batch, size, 2 * size, dtype=torch.float64, requires_grad=True)
    matrix = factor @ factor.mT
    found = linalg.invert(matrix)
    expected = (torch.linalg.inv(matrix), torch.logdet(matrix))
    assert_close(found, expected)
    assert_close(linalg.invert(matrix.detach()), expected)

    def gradient(inverse, log_determinant):
        total = inverse.sum() + log_determinant.sum()
        return torch.autograd.grad(total, factor, retain_graph=True)

    assert_close(gradient(*found), gradient(*expected))


def test_a_failure_stays_in_its_own_experiment():
    matrices = torch.eye(70).repeat(9, 1, 1)
    matrices[4, 50, 50] = -1
    assert linalg.invert(matrices)[1].isnan().tolist() == [i == 4 for i in range(9)]


def test_a_large_symmetric_product_equals_the_whole_one():
    rows = torch.randn(2, linalg.THIN, 2 * linalg.SYMMETRIC_BLOCK + 5, dtype=torch.float64)
    assert_close(linalg.symmetric_product(rows.mT, 2 * rows), 2 * rows.mT @ rows)

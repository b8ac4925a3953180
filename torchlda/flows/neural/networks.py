"""Networks that correct the tendency of Fourier modes."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from torchlda.bases.basis import Basis
from torchlda.bases.physical import PhysicalSpace
from torchlda.core.errors import InputError
from torchlda.core.layout import to_complex, to_real


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Layers made inside draw their first weights from `seed`, and leave PyTorch's own generator as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """Two hidden layers."""
    return nn.Sequential(
        nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, outputs)
    )


class ResidualPerceptron(nn.Module):
    """A linear map plus a perceptron, from `[B, inputs]` to `[B, outputs]`."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        with seeded(0):
            self.direct, self.hidden = nn.Linear(inputs, outputs, bias=False), perceptron(inputs, 64, outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.direct(inputs) + self.hidden(inputs)


class AdvectionNetwork(nn.Module):
    """A neural operator with the form of advection: a flow times a flow, between learned filters.

    Each channel filters the modes in two ways, multiplies the two velocity fields on a grid, which gives their dot
    and cross products, and filters those back onto the modes. A perceptron makes every filter from the wavenumber.
    One channel can be the nonlinear term of two-dimensional flow exactly. The grid is fine enough that products do not
    alias, so a shifted flow gets the shifted tendency, for any shift.

    Args:
        width: Of the perceptron.
        seed: Of its first weights.

    >>> import torchlda as lda
    >>> AdvectionNetwork(lda.IncompressibleBasis(kmax=3))(torch.randn(5, 48)).shape
    torch.Size([5, 48])
    """

    features: Tensor
    spin: Tensor
    index: Tensor

    def __init__(self, basis: Basis, channels: int = 1, width: int = 32, seed: int = 0) -> None:
        super().__init__()
        if min(channels, width) < 1:
            raise InputError(f"channels and width must be positive, not {channels} and {width}.")
        self.channels, self.width = channels, width
        self.counts = nx, ny = [next_fast_len(3 * reach + 1, real=True) for reach in basis.reach]
        k, r = basis.wavevectors.cpu(), basis.polarisation.cpu()
        k = k / k.norm(dim=-1).max().clamp(min=torch.finfo(k.dtype).tiny)
        size, (u, v) = k.norm(dim=-1), r.unbind(-1)
        divergence = (k * r).sum(-1).abs() / size.where(size > 0, 1)
        sweep = (u.abs() - v.abs()) * (size == 0)  # with the divergence, it tells apart modes of one wavenumber
        features = [*(2 * k).unbind(-1), 4 * size - 2, (size + 0.05).log() + 1, divergence, sweep]
        both = torch.cat([basis.wavenumbers, -basis.wavenumbers]).cpu()
        self.register_buffer("features", torch.stack(features, -1), persistent=False)
        self.register_buffer("spin", to_real(torch.cat([u + 1j * v, u.conj() + 1j * v.conj()])), persistent=False)
        self.register_buffer("index", both[:, 1] % ny * nx + both[:, 0] % nx, persistent=False)
        with seeded(seed):
            self.filters = perceptron(len(features), width, 8 * channels + 2)
        self.rates = nn.Parameter(torch.zeros(basis.modes, 2))
        self.to(basis.size)

    def forward(self, modes: Tensor) -> Tensor:
        """The tendency of `modes`, both in real form, `[B, 2M]`."""
        modes, (nx, ny), count = to_complex(modes), self.counts, self.channels
        inward, outward, rate = to_complex(self.filters(self.features)).mT.split([2 * count, 2 * count, 1])
        filtered = modes[:, None] * inward
        waves = torch.cat([filtered, filtered.conj()], -1) * to_complex(self.spin)
        lattice = waves.new_zeros(*waves.shape[:-1], ny * nx).scatter_add_(-1, self.index.expand_as(waves), waves)
        first, second = torch.fft.ifft2(lattice.unflatten(-1, (ny, nx)), norm="forward").chunk(2, 1)  # each is u + iv
        products = torch.fft.fft2(first.conj() * second, norm="forward").flatten(-2)
        ahead, behind = products.gather(-1, self.index.expand(*products.shape[:-1], -1)).chunk(2, -1)
        dot, cross = ahead + behind.conj(), -1j * (ahead - behind.conj())
        linear = (rate + torch.view_as_complex(self.rates)) * modes
        return to_real((torch.cat([dot, cross], 1) * outward).sum(1) + linear)


class OnGrid(nn.Module):
    """Lets a `network` of images correct modes: it maps velocities `[B, 2, ny, nx]` to their tendency.

    The grid is the coarsest that holds the modes. The result is projected back on them, so it is incompressible if
    they are. Pad convolutions with `padding_mode="circular"`.

    >>> import torchlda as lda
    >>> convolution = nn.Conv2d(2, 2, 3, padding=1, padding_mode="circular")
    >>> OnGrid(lda.IncompressibleBasis(kmax=3), convolution)(torch.randn(5, 48)).shape
    torch.Size([5, 48])
    """

    def __init__(self, basis: Basis, network: nn.Module) -> None:
        super().__init__()
        self.basis, self.physical, self.network = basis, PhysicalSpace(basis), network

    def forward(self, modes: Tensor) -> Tensor:
        """The tendency of `modes`, both in real form, `[B, 2M]`."""
        images = self.physical.fields(self.basis, to_complex(modes)).mT.unflatten(-1, self.physical.counts[::-1])
        if (tendency := self.network(images)).shape != images.shape:
            raise InputError(f"The network must keep the shape {list(images.shape)}, but gives {list(tendency.shape)}.")
        return to_real(self.physical.coefficients(self.basis, tendency.flatten(-2).mT))

"""The square-root update of G sites by a series, in ensemble space or in observation space.

`X`, `Y` and `d` are defined in the module `updates`, and `f` and `g` in the module `series`.

                            ensemble space      observation space
    S                       Yᵀ Y                Y Yᵀ
    increment of the mean   X f(S) Yᵀ d         X Yᵀ f(S) d
    analysis anomalies      X + X g(S) S        X + X Yᵀ g(S) Y
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchlda.core.layout import diagonal
from torchlda.filters.ensemble.series import Series
from torchlda.filters.ensemble.updates import Update

# Matrices this small, and this many, are multiplied faster across the sites than one by one.
MOST_MEMBERS_ACROSS_SITES = 19
FEWEST_SITES_ACROSS = 100


@dataclass(frozen=True)
class EnsembleSpace:
    """The `products` `[..., G, N + 1, N]`: each site's `S = Yᵀ Y`, and under that its `dᵀ Y`."""

    products: Tensor

    @classmethod
    def of_own_values(cls, Y_and_d: Tensor) -> Self:
        """Return the products of each site's own V values, `[..., G, V, N + 1]`."""
        return cls(Y_and_d.mT @ Y_and_d[..., :-1])

    @classmethod
    def of_shared_values(cls, Y_and_d: Tensor, taper: Tensor) -> Self:
        """Return those of values `[..., P, N + 1]` that sites weight by `taper` `[..., G, P]`."""
        by_member = Y_and_d.movedim(-1, 0).contiguous()
        pairs = by_member.unsqueeze(1) * by_member[:-1]
        if taper.ndim == 2:  # the whole batch then takes one product
            return cls(sites_first(pairs @ taper.transpose(0, 1)))
        return cls(torch.einsum("ab...p,...gp->...gab", pairs, taper))

    def eigenvalue_bound(self) -> Tensor:
        """Return the largest Frobenius norm of any site's `S`, which no eigenvalue exceeds."""
        S = self.products.detach()[..., :-1, :]
        return (S * S).sum((-2, -1)).max().sqrt()

    def update(self, X: Tensor, series: Series) -> Update:
        """Return the update of the anomalies `X` `[..., G, m, N]`."""
        are_many = X.shape[:-2].numel() >= FEWEST_SITES_ACROSS or torch.compiler.is_compiling()
        if are_many and X.shape[-1] <= MOST_MEMBERS_ACROSS_SITES:
            return self._update_across_sites(X, series)

        rows = X.flatten(0, -3).contiguous()
        S, dt_Y = self.products.flatten(0, -3).contiguous().tensor_split([-1], -2)
        twice_t = S * (4 / series.bound)
        diagonal(twice_t).sub_(2)

        X_f, X_g = series.applied(rows, lambda last, before: before.baddbmm(last, twice_t, beta=-1))
        increment = X_f.bmm(dt_Y.mT)
        X_analysis = rows.baddbmm(X_g, S)
        return increment.view(*X.shape[:-1], 1), X_analysis.view_as(X)

    def _update_across_sites(self, X: Tensor, series: Series) -> Update:
        """Do `update` with the sites last, so that one instruction serves several of them."""
        X = sites_last(X).contiguous()
        products = sites_last(self.products).contiguous()
        S = products[:-1]
        dt_Y = products[-1]
        twice_t = S * (4 / series.bound)
        twice_t.diagonal().sub_(2)

        def product(rows: Tensor, matrix: Tensor) -> Tensor:
            return (rows.unsqueeze(2) * matrix).sum(1)

        X_f, X_g = series.applied(X, lambda last, before: product(last, twice_t).sub_(before))
        increment = (X_f * dt_Y).sum(1, keepdim=True)
        X_analysis = X + product(X_g, S)
        return sites_first(increment), sites_first(X_analysis)


class ObservationSpace:
    """Values `[..., P, N + 1]` that the sites share, and weight by `taper` `[..., G, P]`.

    A site's own `S` is never formed, so a term of a series is one large product for all the sites.
    """

    def __init__(self, Y_and_d: Tensor, taper: Tensor) -> None:
        self.Y_and_d = Y_and_d
        self.taper = taper
        Y = Y_and_d[..., :-1]
        self.gram = Y @ Y.mT

    def eigenvalue_bound(self) -> Tensor:
        """Return the largest Frobenius norm of any site's `S`, which no eigenvalue exceeds."""
        gram = self.gram.detach()
        return torch.linalg.vecdot(self.taper @ (gram * gram), self.taper).max().sqrt()

    def update(self, X: Tensor, series: Series) -> Update:
        """Return the update of the anomalies `X` `[..., G, m, N]`."""
        Y, d = self.Y_and_d.tensor_split([-1], -1)
        rows = X.flatten(-3, -2)
        taper = self.taper.unsqueeze(-2).expand(*X.shape[:-1], -1).flatten(-3, -2)
        scaled_gram = self.gram * (4 / series.bound)

        def following(last: Tensor, before: Tensor) -> Tensor:
            return ((last * taper) @ scaled_gram).sub_(last, alpha=2).sub_(before)

        X_Yt_f, X_Yt_g = series.applied(rows @ Y.mT, following)
        increment = (X_Yt_f * taper) @ d
        X_analysis = rows + (X_Yt_g * taper) @ Y
        return increment.view(*X.shape[:-1], 1), X_analysis.view_as(X)


def sites_last(matrices: Tensor) -> Tensor:
    """Return the sites' `matrices` `[..., G, A, B]` as `[A, B, ..., G]`."""
    return matrices.movedim((-2, -1), (0, 1))


def sites_first(matrices: Tensor) -> Tensor:
    """Undo `sites_last`."""
    return matrices.movedim((0, 1), (-2, -1))

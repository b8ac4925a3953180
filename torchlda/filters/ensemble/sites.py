"""The square-root update at many sites at once, by whichever method is cheapest.

`X`, `Y` and `d` are defined in the module `updates`, and G, Q and P in the module `localisation`.
The series of the module `series` is cheap while the measurements add little to the forecast. The
iteration of the module `roots` serves however much they add. The two agree but for rounding.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlda.core.transforms import is_transformed
from torchlda.filters.ensemble.localisation import Neighbours
from torchlda.filters.ensemble.roots import inverse_root
from torchlda.filters.ensemble.series import Series
from torchlda.filters.ensemble.spaces import (
    EnsembleSpace,
    ObservationSpace,
    sites_first,
    sites_last,
)
from torchlda.filters.ensemble.updates import (
    Update,
    needs_softening,
    square_root_update,
    update_in_ensemble_space,
)

# The next three values are tuned for speed, and change the result only by rounding.
# The iteration costs about as much as this many terms of a series for one row of `X`.
TERMS_WORTH_THE_ITERATION = 60
# Sites that share their values work in observation space, up to this many values for each member.
VALUES_PER_MEMBER = 3
# With more members than this, the products of all their pairs would take too much memory.
MOST_MEMBERS_IN_PAIRS = 16

# A compiled step has a series of fixed length. These serve for eigenvalues up to about 2.
COMPILED_SERIES = {
    torch.float32: Series.with_terms(12, torch.float32),
    torch.float64: Series.with_terms(27, torch.float64),
}


def update_sites(
    X: Tensor, Y_and_d: Tensor, neighbours: Neighbours, correlation: Tensor | None
) -> Update:
    """Return each site's increment of the mean `[..., G, m, 1]` and its analysis anomalies.

    `X` is `[..., G, m, N]`. `Y` and `d` come side by side, as `[..., P, N + 1]`. They are divided
    by their errors, which may have a `correlation` `[..., P, P]`.
    """

    def in_any_case() -> Update:
        local = neighbours.local_rows(Y_and_d, correlation)
        return _by_site(X, square_root_update(X.flatten(0, -3), local.flatten(0, -3)))

    # Only a CPU can choose by the eigenvalues without a wait, and `vmap` lets no value be read.
    may_choose = X.is_cpu and not is_transformed()
    if torch.compiler.is_compiling() and (X.requires_grad or Y_and_d.requires_grad):
        may_choose = False  # the compiler refuses two branches whose gradients differ in layout
    space = _cheapest_space(Y_and_d, neighbours, correlation) if may_choose else None
    if space is None:
        return in_any_case()
    most_terms = TERMS_WORTH_THE_ITERATION // X.shape[-2]
    if torch.compiler.is_compiling():
        return _by_compiled_choice(X, space, most_terms, in_any_case)

    bound = float(space.eigenvalue_bound())
    series = Series.shortest(bound, X.dtype, most_terms)
    if series is not None:
        return space.update(X, series)
    if isinstance(space, ObservationSpace) or needs_softening(bound, X.shape[-1], X.dtype):
        return in_any_case()
    S, dt_Y = space.products.flatten(0, -3).contiguous().tensor_split([-1], -2)
    return _by_site(X, update_in_ensemble_space(X.flatten(0, -3), dt_Y, inverse_root(S, bound)))


def _cheapest_space(
    Y_and_d: Tensor, neighbours: Neighbours, correlation: Tensor | None
) -> EnsembleSpace | ObservationSpace | None:
    """Return the space in which a series costs least, or None if the iteration is cheap anyway."""
    value_count = Y_and_d.shape[-2]
    member_count = Y_and_d.shape[-1] - 1
    if neighbours.index is None and correlation is None:  # the sites then share their values
        taper = neighbours.taper_of_values(value_count)
        if value_count <= VALUES_PER_MEMBER * member_count:
            return ObservationSpace(Y_and_d, taper)
        if member_count <= MOST_MEMBERS_IN_PAIRS:
            return EnsembleSpace.of_shared_values(Y_and_d, taper)
    if neighbours.values_per_site(value_count) < member_count:
        return None
    return EnsembleSpace.of_own_values(neighbours.local_rows(Y_and_d, correlation))


def _by_compiled_choice(
    X: Tensor,
    space: EnsembleSpace | ObservationSpace,
    most_terms: int,
    in_any_case: Callable[[], Update],
) -> Update:
    """Return the update by a series of fixed length if that will do, and otherwise `in_any_case`.

    The choice is inside the graph. PyTorch needs its two branches to give one layout. It also
    refuses `.mT` of a tensor from outside a branch, which is why the spaces avoid that.
    """
    series = COMPILED_SERIES.get(X.dtype)
    if series is None or len(series) > most_terms:
        return in_any_case()

    def in_one_layout(update: Update) -> list[Tensor]:
        return [sites_last(part).clone(memory_format=torch.contiguous_format) for part in update]

    increment, X_analysis = torch.cond(
        space.eigenvalue_bound() <= series.bound,
        lambda: in_one_layout(space.update(X, series)),
        lambda: in_one_layout(in_any_case()),
    )
    return sites_first(increment), sites_first(X_analysis)


def _by_site(X: Tensor, update: Update) -> Update:
    """Return an `update` whose sites are along one axis, with the leading axes of `X` instead."""
    increment, X_analysis = update
    return increment.view(*X.shape[:-1], 1), X_analysis.view_as(X)

"""Energy spectra."""

from torch import Tensor

from torchlda.bases.basis import Basis


def shell_spectrum(basis: Basis, power: Tensor, shells: int) -> Tensor:
    """Return the kinetic energy at each `|k|`, rounded to 0, 1, ..., `shells - 1`.

    `power` is each mode's `E|û|²`, `[..., M]`. With `|mean|² + variance` as the power, this is
    Algorithm 3 of Mohamad and Majda (2018). `|k|` counts waves across the domain's longer side.
    """
    radius = (basis.wavenumbers * basis.size.max() / basis.size).norm(dim=-1)
    # The modes beyond the last shell go to one more, which is then dropped.
    shell = radius.round().long().clamp(max=shells)
    energy = power.new_zeros(*power.shape[:-1], shells + 1).index_add(-1, shell, basis.gain * power)
    return energy[..., :-1]


def relative_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """Return `‖estimate - truth‖ / ‖truth‖` over the last axis, (10) of Chen and Fu (2023).

    Between two spectra, this is the normalised root-mean-square spectral error, or NRMSSE.
    """
    return (estimate - truth).norm(dim=-1) / truth.norm(dim=-1)

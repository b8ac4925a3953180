"""Energy spectra."""

from torch import Tensor

from torchlda.bases.basis import Basis


def shell_spectrum(basis: Basis, power: Tensor, shells: int) -> Tensor:
    """Kinetic energy by `|k|` rounded to 0, 1, ..., `shells - 1`, from each mode's `E|û|²`, `[..., M]`.

    With `|mean|² + variance` as `power`, this is Algorithm 3 of Mohamad and Majda (2018). Shells are in waves
    across the domain's longer side.
    """
    shell = (basis.wavenumbers * basis.size.max() / basis.size).norm(dim=-1).round().long().clamp(max=shells)
    return power.new_zeros(*power.shape[:-1], shells + 1).index_add(-1, shell, basis.gain * power)[..., :-1]


def relative_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """`‖estimate - truth‖ / ‖truth‖` over the last axis: (10) of Chen and Fu; of spectra, the NRMSSE."""
    return (estimate - truth).norm(dim=-1) / truth.norm(dim=-1)

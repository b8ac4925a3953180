"""Choosing a device."""

import torch

from torchlda.core.errors import InputError


def usable_device(name: str | torch.device) -> torch.device:
    """The device called `name`, once it has been shown to hold a number."""
    try:
        torch.zeros(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0].rstrip(".")
        raise InputError(f"The device {str(name)!r} cannot be used here: {reason}.") from None
    return torch.device(name)

"""Choosing a device."""

import torch

from torchlda.core.errors import InputError


def usable_device(name: str | torch.device) -> torch.device:
    """Return the device called `name`, after checking that it can hold a float64 number."""
    try:
        torch.zeros(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        # PyTorch's messages can fill a screen, so only the first sentence is kept.
        first_line = str(error).splitlines()[0]
        reason = first_line.split(". ")[0].rstrip(".")
        raise InputError(f"The device {str(name)!r} cannot be used here: {reason}.") from None
    return torch.device(name)

"""The errors that torchlda raises on purpose."""


class InputError(ValueError):
    """A file, argument or setting cannot be used. The message says which, and why."""


class DivergenceError(FloatingPointError):
    """A run produced numbers that are not finite. The message names the step."""

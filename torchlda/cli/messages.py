"""The library's messages, in the terms of the command line.

The library names an argument as Python spells it, between backticks: `step`, `wind=False` or
`units={'x': 'km'}`. Here each becomes the flag that sets it.
"""

import ast
import re
import shlex
from collections.abc import Collection

ARGUMENT = re.compile(r"`(?P<name>\w+)(?:=(?P<value>[^`]+))?`")


def with_flags(message: object, arguments: Collection[str]) -> str:
    """Return `message` with a flag for each of the command's `arguments` that it names.

    >>> with_flags("Give `units={'x': 'km'}`, or `wind=False`.", ["units", "wind"])
    'Give --units x=km, or --no-wind.'
    """

    def flag(match: re.Match[str]) -> str:
        name = match["name"]
        if name not in arguments:
            return match[0]
        try:
            value = ast.literal_eval(match["value"] or "True")
        except (ValueError, SyntaxError):  # It is text from the user's file, and not our advice.
            return match[0]
        if isinstance(value, bool):
            return f"--{name}" if value else f"--no-{name}"
        if isinstance(value, dict):
            value = ",".join(f"{role}={given}" for role, given in value.items())
        return f"--{name} {shlex.quote(str(value))}"

    return ARGUMENT.sub(flag, str(message))

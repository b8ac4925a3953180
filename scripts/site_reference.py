"""The Markdown of the generated pages: one for each public name, and one for the commands."""

import argparse
import ast
import html
import json
import re
from pathlib import Path

from site_interface import arguments_of, command_parsers

EXPORTS = Path(__file__).parents[1] / "torchlda" / "__init__.pyi"


def defining_paths() -> dict[str, str]:
    """Return the dotted path at which each public name is defined, without importing it."""
    paths = {}
    for statement in ast.parse(EXPORTS.read_text(encoding="utf-8")).body:
        if isinstance(statement, ast.ImportFrom):
            for name in statement.names:
                paths[name.asname] = f"torchlda.{statement.module}.{name.name}"
    return paths


def name_page(name: str, path: str, members: list[str]) -> str:
    """Return the page of `name`, which mkdocstrings fills from the docstrings at `path`."""
    is_class = name[0].isupper()
    # Unlike a list of members, a filter gives no empty section to one that has no docstring.
    options = {"filters": [f"^({'|'.join(members)})$"]}
    if name == "__version__":
        options["show_if_no_docstring"] = True
    lines = [f"::: {path}", f"    options: {json.dumps(options)}", "", "---", ""]
    lines.append(f"Use it as `torchlda.{name}`.")
    if members:
        owner = "its members" if is_class else "the members of its result"
        listed = ", ".join(f"`{member}`" for member in members)
        lines.append(f"Of {owner}, later releases keep {listed}.")
    if members and is_class:
        lines.append("They also keep any that are listed for a class from which it inherits.")
    return "\n".join(lines)


def commands_page() -> str:
    """Return the page that describes every command, from the parser of the command line."""
    lines = ["# Commands", "", "`torchlda COMMAND --help` prints the same in a terminal.", ""]
    for name, parser in command_parsers().items():
        usage = parser.format_usage().rstrip()
        lines += [f"## {name}", "", _sentence(parser.description), "", "```text", usage, "```", ""]
        arguments = arguments_of(parser)
        if arguments:
            lines += ["| Argument | Meaning |", "|---|---|"]
            lines += [f"| {_spelling(x)} | {_meaning(x)} |" for x in arguments]
            lines.append("")
    return "\n".join(lines)


def _sentence(text: str) -> str:
    """Return `text` with a full stop, and with a capital unless it starts with a name."""
    if text.split()[0].rstrip(":,").isalpha():
        text = text[0].upper() + text[1:]
    return text.rstrip(".") + "."


def _spelling(argument: argparse.Action) -> str:
    """Return how `argument` is typed, such as `--out DIR`."""
    value = argument.metavar or argument.dest.upper()
    if not argument.option_strings:
        return f"`{value}`"
    if argument.nargs == 0:
        return ", ".join(f"`{flag}`" for flag in argument.option_strings)
    return ", ".join(f"`{flag} {value}`" for flag in argument.option_strings)


def _meaning(argument: argparse.Action) -> str:
    """Return the help of `argument`, with its choices and whether it is required."""
    help_text = argument.help % vars(argument)  # argparse formats its help in the same way.
    meaning = html.escape(_sentence(help_text), quote=False)
    meaning = re.sub(r"([|*])", r"\\\1", meaning)
    if argument.choices:
        choices = ", ".join(f"`{choice}`" for choice in argument.choices)
        meaning += f" It is one of {choices}."
    if argument.required and argument.option_strings:
        meaning += " It is required."
    return meaning

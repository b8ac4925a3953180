"""The public interface, as both the site and the test of the interface read it."""

import argparse
from pathlib import Path

import yaml

from torchlda.cli.parser import make_parser

PUBLIC = Path(__file__).parents[1] / "docs" / "public.yaml"


def public_groups() -> dict[str, dict[str, list[str]]]:
    """Return the public members of each public name, in each group of the reference."""
    return yaml.safe_load(PUBLIC.read_text(encoding="utf-8"))


def command_parsers() -> dict[str, argparse.ArgumentParser]:
    """Return the parser of each command, by the command's name."""
    (commands,) = (x for x in arguments_of(make_parser()) if x.nargs == argparse.PARSER)
    return commands.choices


def arguments_of(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """Return the arguments and flags of `parser`, apart from `--help`."""
    # argparse has no public way to list them.
    return [action for action in parser._actions if action.dest != "help"]

"""Reading track files, for every command that takes them."""

import json
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from torchlda.cli.printing import table

if TYPE_CHECKING:
    from torchlda.io.tracks import Tracks


def add_arguments(parser: ArgumentParser) -> None:
    """The files, and the flags that say how to read them."""
    parser.add_argument("files", nargs="+", type=Path, metavar="FILES", help="CSV or NetCDF tracks, or folders")


def inspect(options: Namespace) -> None:
    """show what is read from track files, and what is dropped"""
    from torchlda.io.tracks import read_tracks

    tracks = read_tracks(options.files)
    if options.json:
        print(json.dumps(tracks.summary()))
    else:
        table(tracks.summary() | {"dropped": _dropped(tracks) or "nothing"})


def read(options: Namespace) -> "Tracks":
    from torchlda.io.tracks import read_tracks

    tracks = read_tracks(options.files)
    dropped = f" Dropped: {_dropped(tracks)}." if tracks.dropped else ""
    print(f"Read {len(tracks.fixes)} fixes of {tracks.fixes.id.nunique()} drifters.{dropped}", file=sys.stderr)
    return tracks


def _dropped(tracks: "Tracks") -> str:
    return "; ".join(f"{reason}: {count}" for reason, count in tracks.dropped.items())

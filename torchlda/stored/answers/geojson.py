"""A drift's answers as GeoJSON (RFC 7946)."""

import json
from pathlib import Path

import pandas as pd
from shapely.geometry import mapping

from torchlda._version import __version__
from torchlda.core.files import replacing
from torchlda.stored.answers.contents import (
    ANSWERS,
    DESCRIPTION,
    AnswerContents,
    with_dates_as_text,
)


def write_geojson(contents: AnswerContents, path: Path) -> None:
    """Write one collection. The property `kind` of a feature is `region`, `shore` or `path`."""
    tables = {"region": contents.regions, "shore": contents.shore, "path": contents.path_lines()}
    collection = {
        "type": "FeatureCollection",
        "description": DESCRIPTION,
        "source": f"torchlda {__version__}",
        **ANSWERS.stamp,
        "features": [each for kind, table in tables.items() for each in _features(kind, table)],
    }
    with replacing(path) as temporary:
        text = json.dumps(collection, allow_nan=False, separators=(",", ":"))
        temporary.write_text(text + "\n", encoding="utf-8")


def _features(kind: str, table: pd.DataFrame) -> list[dict]:
    features = []
    for row in with_dates_as_text(table).to_dict("records"):
        geometry = mapping(row.pop("geometry"))
        features.append(
            {"type": "Feature", "properties": {"kind": kind} | row, "geometry": geometry}
        )
    return features

"""Writing a drift's answers in the format that a file's name asks for."""

from pathlib import Path

from torchlda.core.files import check_output
from torchlda.core.suffixes import TABLE
from torchlda.stored.answers.contents import AnswerContents
from torchlda.stored.answers.geojson import write_geojson
from torchlda.stored.answers.kml import write_kml
from torchlda.stored.answers.names import GEOJSON, KML, check_answers_name, tables_beside
from torchlda.stored.answers.netcdf import write_netcdf
from torchlda.stored.answers.tables import write_tables

WRITERS = (
    dict.fromkeys(GEOJSON, write_geojson)
    | dict.fromkeys(KML, write_kml)
    | dict.fromkeys(TABLE, write_tables)
)


def save_answers(contents: AnswerContents, path: Path) -> None:
    """Write the answers whole or not at all. A suffix that names no format gives NetCDF."""
    check_answers_name(path, is_on_earth="x" not in contents.paths)
    for output in path, *tables_beside(path).values():
        check_output(output)
    write = WRITERS.get(path.suffix.lower(), write_netcdf)
    write(contents, path)

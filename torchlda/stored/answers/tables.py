"""A drift's answers as three tables: the paths, the regions and the shore."""

from contextlib import ExitStack
from pathlib import Path

import shapely

from torchlda.core.files import replacing
from torchlda.stored.answers.contents import ANSWERS, AnswerContents, with_dates_as_text
from torchlda.stored.answers.names import tables_beside
from torchlda.stored.trajectories import SEPARATORS, save_trajectories


def write_tables(contents: AnswerContents, path: Path) -> None:
    """Write the paths to `path`, and the other two beside it. If one fails, none is replaced.

    Geometries are well-known text, in the column `WKT`, which is where GDAL looks for them.
    """
    separator = SEPARATORS[path.suffix.lower()]
    with ExitStack() as files:
        for name, side_path in tables_beside(path).items():
            table = with_dates_as_text(getattr(contents, name))
            geometry = table.pop("geometry").to_numpy(object)
            table["format_version"] = ANSWERS.version
            table["WKT"] = shapely.to_wkt(geometry, rounding_precision=-1)
            table.to_csv(files.enter_context(replacing(side_path)), sep=separator, index=False)
        save_trajectories(contents.paths, path)

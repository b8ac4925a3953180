"""Parquet tables."""

from collections.abc import Iterator

from torchlda.core.errors import InputError
from torchlda.core.limits import require_memory
from torchlda.io.parsing.packing import File, on_disk
from torchlda.io.parsing.tables.text import BYTES_PER_CELL
from torchlda.io.tracks.columns import SourceColumns
from torchlda.io.tracks.files import TrackFormat
from torchlda.io.tracks.hints import Hints
from torchlda.io.tracks.positions import is_flat_mesh
from torchlda.io.tracks.tables import columns_by_role, names_to_read

QUOTED_LENGTH = 80  # characters of pyarrow's error that a message shows


def _read(file: File, label: str, hints: Hints) -> Iterator[SourceColumns]:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError("Parquet needs pyarrow. Install it with: pip install pyarrow") from None
    try:
        with on_disk(file) as path, path.open("rb") as content:
            reader = parquet.ParquetFile(content)
            schema = reader.schema_arrow
            flat = [field.name for field in schema if not pyarrow.types.is_nested(field.type)]
            measured = [field.name for field in schema if pyarrow.types.is_floating(field.type)]
            needed, others = names_to_read(schema.names, measured, hints)
            size = BYTES_PER_CELL * len(needed) * reader.metadata.num_rows
            require_memory(size, "its table", "Split it into smaller files.")
            table = reader.read(needed + [name for name in others if name in flat])
        # As objects, long ids keep their digits beside missing ones.
        frame = table.replace_schema_metadata().to_pandas(integer_object_nulls=True)
        attributes = {field.name: _decoded(field.metadata) for field in schema}
    except MemoryError:  # pyarrow's is also an `ArrowException`
        raise
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        cause = str(error).strip()[:QUOTED_LENGTH]
        raise InputError(f"it cannot be read as Parquet ({cause!r}). Is it cut short?") from None
    if is_flat_mesh(_decoded(schema.metadata)):
        for name in attributes.keys() & {"x", "y", "lon", "lat"}:
            attributes[name]["units"] = "m"
    yield columns_by_role(frame, schema.names, label, hints, attributes)


def _decoded(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
    pairs = (metadata or {}).items()
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in pairs}


FORMAT = TrackFormat((".parquet", ".pq"), lambda start: start.raw.startswith(b"PAR1"), _read)

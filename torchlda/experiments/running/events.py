"""TensorBoard event files that can be cut back to a checkpoint.

Records are appended at once, with no thread or open file for each of a sweep's settings. A checkpoint notes
the files' sizes, so resuming removes exactly what was logged after it, and no step appears twice.
"""

import io
import os
import time
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams

DPI = 90
FINAL = "final"  # the part that holds the final scores; the others are named after their batches


def new_stamp(delay: int = 0) -> str:
    """Sorts by the time, `delay` seconds from now: TensorBoard reads a run's files in order of name."""
    return f"{int(time.time()) + delay}.{uuid.uuid4().hex[:6]}"


def file_name(stamp: str, part: str) -> str:
    """Of the file for one `part` of a setting's events."""
    return f"events.out.tfevents.{stamp}.{part}"


def append(path: Path, step: int, summaries: Iterable[Summary]) -> None:
    """Add `summaries` at `step` to the event file `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    events = [] if path.exists() else [Event(wall_time=time.time(), file_version="brain.Event:2")]
    events += [Event(wall_time=time.time(), step=step, summary=summary) for summary in summaries]
    with path.open("ab") as file:
        for event in events:
            RecordWriter(file).write(event.SerializeToString())


def scalars(values: Mapping[str, float]) -> Summary:
    """Numbers by tag."""
    return Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()])


def image(tag: str, figure: Figure) -> Summary:
    """A figure as a PNG."""
    figure.savefig(png := io.BytesIO(), format="png", dpi=DPI)
    width, height = (int(inches * DPI) for inches in figure.get_size_inches())
    picture = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png.getvalue())
    return Summary(value=[Summary.Value(tag=tag, image=picture)])


def comparison(labels: Mapping[str, object], scores: Mapping[str, float]) -> list[Summary]:
    """A setting and its final scores, for the table of hyperparameters."""
    shown = {key: "null" if value is None else value for key, value in labels.items()}
    _, start, end = hparams(shown, dict(scores))  # without the first part, TensorBoard infers the table from all runs
    return [start, scalars(scores), end]


def sizes_of(folder: Path, part: str) -> dict[str, int]:
    """Of every setting's files for `part`, by their paths in `folder`."""
    paths = folder.glob(f"*/{file_name('*', part)}")
    return {path.relative_to(folder).as_posix(): path.stat().st_size for path in paths}


def cut_back(folder: Path, part: str, sizes: Mapping[str, int]) -> None:
    """Shorten the files for `part` to their `sizes`, and remove those that have none."""
    for name, size in sizes_of(folder, part).items():
        if name in sizes:
            os.truncate(folder / name, min(size, sizes[name]))
        else:
            (folder / name).unlink()

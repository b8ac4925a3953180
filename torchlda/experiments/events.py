"""TensorBoard event files that can be cut back to a checkpoint.

Records are appended at once, with no thread or open file for each of a sweep's settings. A checkpoint notes
the files' sizes, so resuming removes exactly what was logged after it, and no step appears twice.
"""

import io
import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams

DPI = 90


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


def cut_back(folder: Path, pattern: str, sizes: Mapping[str, int]) -> None:
    """Shorten the files that match `pattern` to their `sizes`, and remove those that have none."""
    for path in folder.glob(pattern):
        if (size := sizes.get(path.relative_to(folder).as_posix())) is None:
            path.unlink()
        else:
            os.truncate(path, min(size, path.stat().st_size))

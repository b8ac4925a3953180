"""Joining what has just been delivered to the sources that an analysis was made from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.spatial import KDTree

from torchlda.analysis.survey import Source, Survey
from torchlda.analysis.surveying import usable_points
from torchlda.core.errors import InputError
from torchlda.core.files import reading
from torchlda.data.conversion import in_frame, merge_observations
from torchlda.data.merging import News, first_news, merge_readings, merge_tracks
from torchlda.data.points import PointObservations
from torchlda.data.raw import raw_rows_of
from torchlda.data.readings import Readings, inspect_observations
from torchlda.data.selection import Period, Region, readings_within, tracks_within
from torchlda.data.tracks import Tracks
from torchlda.io.tracks.hints import Hints

Rows: TypeAlias = Mapping[str, object] | pd.Series
SAME_EVENT = 1e-3  # metres or seconds, which is far more than a change of frame rounds by
SAME_VALUE = 1e-9  # m/s


def read_delivery(delivery: object, known: Sequence[Source]) -> list[Source]:
    """Return a delivery as sources. Files and tables are read as the `known` tracks were."""
    listed = list(delivery) if isinstance(delivery, list | tuple) else [delivery]
    sources = [each for each in listed if isinstance(each, Source)]
    unread = _with_rows_as_table([each for each in listed if not isinstance(each, Source)])
    unread = [each for each in unread if not is_empty(each)]
    if not unread:
        return sources
    raws = [each.raw for each in known if isinstance(each, Tracks) and each.raw is not None]
    hints = replace(raws[0].hints, only_tracks=False) if raws else Hints()
    keep = (raws[0].rules_off or ()) if raws else ()
    # Cleaning may leave nothing of one hour's fixes, but their raw rows are all that is needed.
    return [*sources, *inspect_observations(unread, hints, keep, report=None)]


def _with_rows_as_table(unread: list) -> list:
    """Return the same, with one table for all the dictionaries and the single rows of tables."""
    tables, others = [], []
    for each in unread:
        is_row = isinstance(each, pd.Series) and each.index.inferred_type == "string"
        if is_row or (isinstance(each, Mapping) and not isinstance(each, xr.Dataset)):
            tables.append(_table_of(each))
        else:
            others.append(each)
    return [*others, pd.concat(tables, ignore_index=True)] if tables else others


def _table_of(columns: Mapping | pd.Series) -> pd.DataFrame:
    """Return the table of a row's values, or of whole columns, under their names."""
    values = dict(columns)
    try:
        is_one_row = all(map(pd.api.types.is_scalar, values.values()))
        return pd.DataFrame([values] if is_one_row else values)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"A dictionary must hold one fix, or columns of one length: {error}."
        ) from None


def is_empty(unread: object) -> bool:
    """Return whether a table, a file or a folder has nothing, as after an hour without fixes."""
    if isinstance(unread, pd.DataFrame):
        return unread.empty and unread.index.names == [None]
    if not isinstance(unread, str | PathLike):
        return False
    path = Path(unread)
    with reading(path):
        if path.is_dir():
            return not any(path.iterdir())
        return path.is_file() and not path.stat().st_size


def within(sources: Sequence[Source], region: Region | None, period: Period | None) -> list[Source]:
    """Return what the sources have in a region and a period, even if that is nothing."""
    selected = []
    for source in sources:
        if isinstance(source, Tracks):
            source = tracks_within(source, region, period)
        elif isinstance(source, Readings):
            source = readings_within(source, region, period)
        selected.append(source)
    return selected


def sources_of(survey: Survey) -> list[Source]:
    """Return all that a survey was made from."""
    if not survey.sources and not survey.point_platforms:
        raise InputError("This analysis does not keep its fixes. Make it again from its inputs.")
    if not survey.point_platforms:
        return list(survey.sources)
    if len(set(survey.point_platforms)) < len(survey.point_platforms):
        raise InputError(
            "The analysis has several sets of PointObservations that share platforms' numbers, so "
            "an update cannot tell which it continues. Give each platform a number of its own."
        )
    # The platforms of PointObservations are the last ones, and get their own numbers back.
    observations = survey.observations
    first = int(observations.platform.max()) + 1 - len(survey.point_platforms)
    points = observations[observations.platform >= first]
    platform = torch.tensor(survey.point_platforms)[points.platform - first]
    return [*survey.sources, replace(points, platform=platform, kind=None)]


def with_delivery(known: Sequence[Source], delivery: Sequence[Source]) -> tuple[list[Source], News]:
    """Return the `known` sources with the `delivery` joined to them, and what that changed."""
    sources = list(known)
    all_news = News()
    for source in delivery:
        place = _place_of(source, sources, delivery)
        if place is None:
            merged, news = source, _news_of_first(source)
        else:
            merged, news = _merged(sources[place], source)
        if news:
            place = len(sources) if place is None else place
            sources[place : place + 1] = [merged]
        all_news += news
    return sources, all_news


def _merged(old: Source, new: Source) -> tuple[Source, News]:
    if isinstance(old, Tracks) and isinstance(new, Tracks):
        return merge_tracks(old, new)
    if isinstance(old, Readings) and isinstance(new, Readings):
        return merge_readings(old, new)
    assert isinstance(old, PointObservations)
    assert isinstance(new, PointObservations)
    return _merge_points(old, new)


def _news_of_first(source: Source) -> News:
    if isinstance(source, Tracks):
        return first_news(source)
    return News(added=len(source.table if isinstance(source, Readings) else source))


def _place_of(source: Source, known: list[Source], delivery: Sequence[Source]) -> int | None:
    """Return which of the `known` sources a delivered one continues, if any."""

    def is_alike(other: Source) -> bool:
        if isinstance(other, Readings) and isinstance(source, Readings):
            return other.instrument == source.instrument
        return type(other) is type(source)

    places = [place for place, other in enumerate(known) if is_alike(other)]
    if len(places) < 2:
        return places[0] if places else None
    shared = [len(_ids_of(known[place]) & _ids_of(source)) for place in places]
    likeliest = [place for place, count in zip(places, shared, strict=True) if count == max(shared)]
    delivered = [id(other) for other in delivery if is_alike(other)]
    if len(likeliest) > 1 and len(delivered) == len(places):
        return places[delivered.index(id(source))]
    if len(likeliest) > 1 and max(shared):
        raise InputError(
            f"The analysis has {len(places)} sets of observations with these ids. "
            "Give a list with the new part of each, in their first order."
        )
    return likeliest[0]


def _ids_of(source: Source) -> set[str]:
    if isinstance(source, Tracks):
        return set(raw_rows_of(source.fixes, source.raw).rows.id.unique())
    return set(source.table.id.unique()) if isinstance(source, Readings) else set()


def _merge_points(old: PointObservations, new: PointObservations) -> tuple[PointObservations, News]:
    """Return both sets as one. An observation is known by its platform, its place and its time."""
    assert old.frame is not None
    if not len(new):
        return old, News()
    new = in_frame(replace(usable_points(new), kind=None), old.frame)
    platforms = torch.cat([old.platform, new.platform])
    # While the two are joined, each observation's platform is its own row, to tell them apart.
    numbered = [replace(each, platform=torch.arange(len(each))) for each in (old, new)]
    both = merge_observations(numbered)
    is_new = (both.platform >= len(old)).numpy()
    both = replace(both, platform=platforms[both.platform])

    keys = torch.column_stack([both.probes.events, both.platform]).numpy()
    values = torch.column_stack([both.values, both.error]).nan_to_num().numpy()
    contents = np.column_stack([keys, values * SAME_EVENT / SAME_VALUE])

    def is_among(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return KDTree(others).query(rows, distance_upper_bound=SAME_EVENT)[0] < np.inf

    comes_again = ~is_new & is_among(keys, keys[is_new])
    corrected = comes_again & ~is_among(contents, contents[is_new])
    added = is_new & ~is_among(keys, keys[~is_new])
    return both[torch.tensor(~comes_again)], News(int(added.sum()), int(corrected.sum()))

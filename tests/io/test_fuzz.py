"""Whatever a source holds, it is read into sound tracks or refused with a sentence."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchlda as lda

pytestmark = pytest.mark.filterwarnings("ignore::torchlda.InputWarning", "error::RuntimeWarning")
fuzz = settings(max_examples=15, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))

TABLES = [
    "id,time,lon,lat\n007,2020-09-13 12:00,-68.75,48.5\n007,2020-09-13 13:00,-68.76,48.51\n8,2020-09-13 12:00,1,2\n",
    "date;time;x (km);y (km);lc\n13/09/20;1:00 PM;1,5;2;A\n14/09/20;2:00 PM CET;2,5;3;1\n15/09/20;3:00;3;4;Z\n",
    "Year DOY POS_DOY Lat Lon wspd wdir\n2024 1.5 1.25 82 5 3 90\n2024 2.5 2.25 82.1 5 4 80\n",
    "floe,time,lon,lat,zeta,area_km2,drogue_lost_date\n,s,deg,deg,,,UTC\nf,0,1°2'E,2,0.1,4,\nf,9000,1.1,2,,5,2020-01-01\n",
]
NAMES = ["id", "date", "x", "y", "year", "doy", "month", "day", "hour", "u10", "v10", "lc", "accuracy", "drogue_lost"]
CELLS = st.one_of(
    st.floats(),
    st.floats(-2, 2),
    st.integers(-(2**63), 2**63 - 1),
    st.sampled_from([None, "", 0, -999, "12:00", "2020-01-01", "1/2/3", "9999-12-31", 1.6e9, True, b"a", pd.NaT]),
    st.text(max_size=4),
)


def check(source, rows=None, **hints):
    try:
        tracks = lda.read_tracks(source, **hints)
    except lda.InputError as error:
        message = str(error)
    else:
        fixes, message = tracks.fixes, ""
        assert fixes.iloc[:, :5].notna().all(axis=None)
        assert (fixes.lat.between(-90, 90) & fixes.lon.between(-180, 180)).all()
        assert fixes.set_index(["id", "time"]).index.is_monotonic_increasing
        assert not fixes.duplicated(["id", "time"]).any()
        assert rows in (None, len(fixes) + sum(tracks.dropped.values()))
    assert "\n" not in message


@fuzz
@given(
    st.sampled_from(TABLES),
    st.lists(
        st.tuples(
            st.integers(0, 130),
            st.integers(0, 9),
            st.binary(max_size=3) | st.text('019,;"\n -./:eZ#', max_size=6).map(str.encode),
        ),
        max_size=3,
    ),
)
def test_damaged_text(tmp_path, table, edits):
    content = table.encode()
    for place, cut, junk in edits:
        content = content[:place] + junk + content[place + cut :]
    (tmp_path / "tracks.csv").write_bytes(content)
    check(tmp_path / "tracks.csv")


@fuzz
@given(
    st.dictionaries(
        st.sampled_from([*NAMES, "time", "lon", "lat"]), st.lists(CELLS, min_size=3, max_size=3), max_size=4
    )
)
def test_odd_frames(columns):
    sound = {"time": pd.date_range("2020", periods=3), "lon": [1, 1.1, 1.2], "lat": 5.0}
    check(pd.DataFrame(sound | columns), rows=3)


@fuzz
@given(st.data())
def test_odd_datasets(data):
    sizes = {"a": data.draw(st.integers(0, 2)), "b": data.draw(st.integers(1, 4)), "c": 1}
    shapes = st.sampled_from([(), ("a",), ("b",), ("a", "b"), ("b", "a"), ("c", "b")])
    attributes = st.dictionaries(
        st.sampled_from(["units", "_FillValue", "scale_factor", "sample_dimension", "instance_dimension", "calendar"]),
        st.sampled_from(["a", "b", "km", "days since 2020-1-1", "days since", 0, 1e30]),
        max_size=2,
    )
    usual, variables = data.draw(shapes), {}
    for name in ["time", "lon", "lat", *data.draw(st.sets(st.sampled_from([*NAMES, "rowsize"]), max_size=2))]:
        axes = data.draw(st.just(usual) | st.just(usual) | shapes)
        shape = [sizes[axis] for axis in axes]
        values = (
            np.arange(np.prod(shape))
            .reshape(shape)
            .astype(data.draw(st.sampled_from(["f8", "i2", "u1", "S1", "U2", "M8[s]"])))
        )
        since = {"units": "days since 2020-1-1"} if name == "time" else {}
        variables[name] = (axes, values, since | data.draw(attributes))
    check(xr.Dataset(variables))


@fuzz
@given(
    st.lists(
        st.tuples(
            st.sampled_from("ab"),
            st.sampled_from([0, 60, 3600, 86400, 4e8]),
            st.sampled_from([0, 1e-5, 0.01, 0.2, -0.2, 9]),
        ),
        min_size=1,
        max_size=30,
    ),
    st.randoms(),
)
def test_cleaning_counts_every_row_in_any_order(legs, random):
    fixes = pd.DataFrame(legs, columns=["id", "time", "lon"]).astype({"lon": float})
    fixes = fixes.assign(
        time=pd.to_datetime(1.5e9 + fixes.time.cumsum() % 2e9, unit="s"), lon=fixes.lon.cumsum(), lat=1.0
    )
    check(fixes, len(fixes))
    shuffled = fixes.sample(frac=1, random_state=random.randrange(100))
    first, second = (lda.read_tracks(x, keep=["single fix", "aground", "on deck"]) for x in (fixes, shuffled))
    pd.testing.assert_frame_equal(first.fixes, second.fixes)

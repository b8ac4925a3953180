"""The flag that a message suggests reads the file, and no such message goes untested.

Each case has a file that is refused or warned of. Its flags are taken from the message as the
command line shows it, with only the placeholders filled in.
"""

import ast
import json
import re
import shlex
import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import scipy.io

import torchlda as lda
from tests.io import instruments, writers
from tests.io.instruments import U, V
from torchlda.cli.messages import with_flags
from torchlda.cli.reading import add_reading_arguments, read_named_observations

ARGUMENTS = ("columns", "units", "dates", "crs", "keep", "ice", "instrument")
ADVICE = re.compile(rf"`({'|'.join(ARGUMENTS)})(=[^`]*)?`")

HOURS = np.arange(12)
START = pd.Timestamp("2020-06-01")
TRACK = pd.DataFrame(
    {
        "time": START + pd.to_timedelta(HOURS, "h"),
        "lon": (-45.2512 + 0.0213 * HOURS).round(4),
        "lat": (75.5031 + 0.0017 * HOURS).round(4),
    }
)
X, Y = np.round(pyproj.Proj("EPSG:3413")(TRACK.lon, TRACK.lat), 3)
PLANE = pd.DataFrame({"time": TRACK.time, "x": X, "y": Y})
PAIR = pd.concat([TRACK.assign(id="a"), TRACK.assign(id="b", lat=TRACK.lat + 3)])
DAYS = (TRACK.time - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)


@dataclass(frozen=True)
class Case:
    """A source that draws advice.

    Attributes:
        write: A function that writes it to a path.
        words: Some words of the message.
        expected: Columns of the fixes or readings that the advice must give, or x and y.
        names: What to put for each NAME or UNIT in the advice, or after a flag with no value.
        choice: Which piece of advice to follow, if the message has several.
        flags: Flags that were given from the start.
    """

    write: Callable
    words: str
    expected: pd.DataFrame = field(default_factory=TRACK.copy)
    names: tuple[str, ...] = ()
    choice: int = 0
    flags: tuple[str, ...] = ()


def table(frame, **options):
    return partial(writers.table, frame, **options)


def times(frame, *, hours=0, **parts):
    """Return `frame` with its times moved by some `hours`, and written in these formats."""
    moved = frame.time + pd.Timedelta(hours=hours)
    texts = {name: moved.dt.strftime(layout) for name, layout in parts.items()}
    return frame.drop(columns="time").assign(**texts)


def plain(frame):
    """Return `frame` with any dates as text, which every format can hold."""
    return frame.astype(dict.fromkeys(frame.select_dtypes("datetime"), str))


def matlab(frame, path):
    arrays = {name: values.to_numpy() for name, values in plain(frame).items()}
    scipy.io.savemat(path, arrays, appendmat=False)


def geojson(frame, path):
    axes = ["lon", "lat"] if "lon" in frame else ["x", "y"]
    rows = plain(frame).to_dict("records")
    points = [writers.feature("Point", [row.pop(axis) for axis in axes], row) for row in rows]
    writers.write_text(path, writers.collection(points))


def kml(frame, path):
    marks = ""
    for row in frame.to_dict("records"):
        point = f"<Point><coordinates>{row.pop('lon')},{row.pop('lat')}</coordinates></Point>"
        data = "".join(f'<Data name="{key}"><value>{row[key]}</value></Data>' for key in row)
        marks += f"<Placemark><ExtendedData>{data}</ExtendedData>{point}</Placemark>"
    writers.write_text(path, writers.kml_document(marks))


def netcdf(frame, path, **attributes):
    dataset = plain(frame).reset_index(drop=True).to_xarray().drop_vars("index")
    dataset.assign(projection=((), 0, attributes)).to_netcdf(path, engine="netcdf4")


def beside_a_plane(write, path):
    path.mkdir()
    write(TRACK[:6].assign(id="a"), path / "first.txt")
    writers.table(PLANE[6:].assign(id="a").rename(columns={"x": "x (m)"}), path / "second.txt")


def remarked(remark, frame, path):
    path.write_text(f"# {remark}\n{frame.to_csv(index=False)}")


def named(name, frame, path):
    path.mkdir()
    writers.table(frame, path / name)


# These formats take any names for the positions.
TABLES = {
    "text": writers.table,
    "workbook": writers.xlsx,
    "Parquet": lambda frame, path: frame.to_parquet(path),
    "JSON": lambda frame, path: path.write_text(json.dumps(plain(frame).to_dict("records"))),
    "MATLAB": matlab,
    "NetCDF": netcdf,
}
ODD_NAMES = TRACK.set_axis(["when", "p", "q"], axis=1)
CASES = {}
for kind, write in (TABLES | {"GeoJSON": geojson, "KML": kml}).items():
    CASES |= {
        f"name of the time in {kind}": Case(
            partial(write, TRACK.rename(columns={"time": "seen"})), "time", names=("seen",)
        ),
        f"name of the id in {kind}": Case(
            partial(write, PAIR.rename(columns={"id": "colour"})), "colour", PAIR
        ),
        f"day first in {kind}": Case(
            partial(write, times(TRACK, time="%d/%m/%Y %H:%M")), "day or the month"
        ),
        f"no origin in {kind}": Case(
            partial(write, TRACK.assign(time=HOURS + 152 * 24)), "no known origin"
        ),
    }
for kind, write in TABLES.items():
    CASES |= {
        f"no names in {kind}": Case(partial(write, ODD_NAMES), "NAME", names=("when", "p", "q")),
        f"names of the place in {kind}": Case(
            partial(write, ODD_NAMES.rename(columns={"when": "time"})), "NAME", names=("p", "q")
        ),
    }
for kind, write in (TABLES | {"GeoJSON": geojson}).items():
    CASES |= {
        f"metres in {kind}": Case(partial(write, PLANE), "no units", PLANE),
        f"projection in {kind}": Case(partial(write, PLANE), "no units", choice=1),
    }

NO_YEAR = times(TRACK, month="%m", day="%d", hour="%H")
IN_1970 = TRACK.assign(time=pd.to_datetime(HOURS, unit="h"))
IN_1985 = TRACK.assign(time=pd.Timestamp("1985-06-01") + pd.to_timedelta(HOURS, "h"))
ROLLED = TRACK.assign(time=TRACK.time - pd.to_timedelta(7 * 1024 * (HOURS > 7), "D"))
SECONDS = 3599 * HOURS + 97
CASES |= {
    "month first": Case(table(times(TRACK, time="%m/%d/%Y %H:%M")), "day or the month", choice=1),
    "durations": Case(table(TRACK.assign(time=3600 * HOURS)), "no known", IN_1970, choice=1),
    "old serial dates": Case(table(TRACK.assign(time=31199 + HOURS / 24)), "no known", IN_1985),
    "old datenums": Case(table(TRACK.assign(time=725159 + HOURS / 24)), "no known", IN_1985),
    "serial dates from 1904": Case(table(TRACK.assign(time=DAYS + 24107)), "are read as"),
    "zone in the name": Case(table(times(TRACK, hours=2, **{"time (IST)": "%F %T"})), "not clear"),
    "zone in a column": Case(
        table(times(TRACK, hours=2, time="%F %T").assign(timezone="IST")), "not clear"
    ),
    "zone of a date": Case(
        table(times(TRACK, hours=2, **{"date (IST)": "%F", "time": "%T"})), "not clear"
    ),
    "zone of an hour": Case(
        table(times(TRACK, hours=2, year="%Y", month="%m", day="%d", **{"hour (IST)": "%H"})),
        "not clear",
    ),
    "local time": Case(table(times(TRACK, hours=2, local_time="%F %T")), "local times"),
    "local time of day": Case(
        table(times(TRACK, hours=2, date="%F", local_time="%T")), "local times"
    ),
    "wrong zone in a remark": Case(partial(remarked, "Time zone: PST", TRACK), "as a line above"),
    "unclear zone in a remark": Case(
        partial(remarked, "All times are local", times(TRACK, hours=2, time="%F %T")), "clear zone"
    ),
    "a column of offsets": Case(
        table(times(TRACK, hours=2, time="%F %T").assign(utc_offset=2)), "If they are local"
    ),
    "a second position": Case(
        table(TRACK.assign(gps_lon=TRACK.lon, gps_lat=TRACK.lat, lat=TRACK.lat + 0.03)), "GPS"
    ),
    "time of the report": Case(
        table(times(TRACK, hours=0.2, timestamp="%F %T").assign(gps_time=TRACK.time)), "has others"
    ),
    "six digits, year first": Case(table(times(TRACK, date="%y%m%d", time="%H%M%S")), "order of"),
    "six digits, day first": Case(
        table(times(TRACK, date="%d%m%y", time="%H%M%S")), "order of", choice=1
    ),
    "degrees and minutes": Case(
        table(TRACK.assign(lon=-4500 + 60 * (TRACK.lon + 45), lat=7500 + 60 * (TRACK.lat - 75))),
        "out of range",
        choice=2,
    ),
    "seconds of the day": Case(
        table(times(TRACK, date="%F").assign(time=SECONDS)),
        "times of day",
        TRACK.assign(time=START + pd.to_timedelta(SECONDS, "s")),
    ),
    "no year": Case(
        table(NO_YEAR), "no year", TRACK.assign(time=TRACK.time + pd.DateOffset(years=3))
    ),
    "wrong year in the name": Case(partial(named, "saved_2021.csv", NO_YEAR), "as its name says"),
    "no header": Case(table(TRACK[["time", "lat", "lon"]], header=False), "their numbers"),
    "no header, far east": Case(
        table(TRACK.assign(lon=TRACK.lon + 180), header=False),
        "has no header",
        TRACK.assign(lon=TRACK.lon + 180),
    ),
    "no header, only numbers": Case(
        table(TRACK.assign(time=writers.seconds(TRACK)), header=False, sep=" "),
        "by number",
        names=("1", "2", "3"),
    ),
    "too few names": Case(
        lambda path: path.write_text(
            "time,lat,lon\n" + TRACK[["time", "lat", "lon"]].assign(sst=8.5).to_csv(header=False)
        ),
        "more values",
    ),
    "one MATLAB matrix": Case(
        lambda path: scipy.io.savemat(
            path, {"log": TRACK.assign(time=DAYS + 719529).to_numpy()}, appendmat=False
        ),
        "only matrix",
        names=("1", "2", "3"),
    ),
    "NMEA without a date": Case(partial(writers.nmea, [writers.GGA], TRACK), "no date"),
    "vague flag": Case(
        table(TRACK.assign(sst=8.5, qc=np.where(HOURS == 5, 4, 1))), "flags", TRACK.drop(index=5)
    ),
    "unexplained flag": Case(
        table(TRACK.assign(position_flag=np.select([HOURS == 5, HOURS == 2], [4, 10], 1))),
        "not explained",
        TRACK.drop(index=5),
    ),
    "unit of the error": Case(
        table(TRACK.assign(**{"spread (cables)": 0.25})),
        "spread",
        TRACK.assign(error=250.0),
        names=("km",),
        flags=("--columns", "error=spread"),
    ),
    "incomplete grid mapping": Case(
        partial(netcdf, PLANE, grid_mapping_name="polar_stereographic"),
        "grid mapping",
        names=("EPSG:3413",),
    ),
    "a plane beside a table": Case(
        partial(beside_a_plane, writers.table), "others x and y", names=("EPSG:3413",)
    ),
    "a plane beside GeoJSON": Case(
        partial(beside_a_plane, geojson), "others x and y", names=("EPSG:3413",)
    ),
    "unknown projection": Case(
        table(PLANE), "must be a projection", names=("EPSG:3413",), flags=("--crs", "polar")
    ),
    "metres called km": Case(
        table(PLANE.assign(x=100 * X).set_axis(["time", "x (km)", "y (km)"], axis=1)),
        "span",
        PLANE.assign(x=100 * X),
        names=("x=m",),
        flags=("--keep", "all"),
    ),
    "metres called degrees": Case(
        table(PLANE.set_axis(list(TRACK), axis=1)), "out of range", PLANE, choice=1
    ),
    "an empty column": Case(
        table(TRACK.assign(seen=TRACK.time, time=None)), "no time", names=("time=seen",)
    ),
    "all flagged": Case(table(TRACK.assign(position_qc=4)), "that rule"),
    "all flagged and undrogued": Case(
        table(TRACK.assign(position_qc=4, drogue_status=0)), "No one rule"
    ),
    "rollover": Case(table(ROLLED), "rollover", ROLLED.sort_values("time")),
}

# The other instruments.
MOORING = instruments.voyage(0).assign(u=U, v=V)
SLOW_SHIP = instruments.voyage(0.37)
WANDERING_SHIP = instruments.voyage(instruments.MEANDER).assign(u=U, v=V)
MISNAMED = MOORING.rename(columns={"u": "a", "v": "b"})
PROFILES = pd.concat([MOORING.assign(u=0.5, level=30), MOORING.assign(level=10)])
ORBIT = instruments.orbit().rename(columns={"adt": "height"})
CELLS = instruments.radial_cells()
RADIALS = MOORING[["time", "lon", "lat"]].assign(speed=0.2, heading=30.0)


def text_file(text):
    return lambda path: path.write_text(text)


def series(frame, **variables):
    dataset = frame.set_index("time").to_xarray().assign(variables)
    return dataset.to_netcdf


CASES |= {
    "slow ship": Case(table(SLOW_SHIP.assign(u=U, v=V)), "read as a ship", SLOW_SHIP),
    "wandering ship": Case(table(WANDERING_SHIP), "read as a drifter", WANDERING_SHIP),
    "mooring in cm/s": Case(table(MOORING.assign(u=100 * U, v=100 * V)), "currents of", MOORING),
    "unnamed current": Case(
        table(MISNAMED),
        "No source has",
        MOORING,
        ("a", "b"),
        flags=("--instrument", "current-meter"),
    ),
    "unnamed current of a mooring": Case(
        table(MISNAMED.assign(mooring="M1")), "speaks of", MOORING, ("a", "b")
    ),
    "half of a current": Case(
        series(MOORING[["time", "u"]].assign(b=V), lon=5.0, lat=60.0),
        "as a current",
        MOORING,
        ("u", "b"),
    ),
    "unplaced mooring": Case(
        series(MOORING[["time", "u", "v"]], a=5.0, b=60.0, mooring="M1"),
        "each value",
        MOORING,
        ("a", "b"),
    ),
    "unnamed depths": Case(table(PROFILES), "their depths", MOORING, ("level",)),
    "mooring on a plane": Case(
        table(PLANE[:1].assign(u=U, v=V)),
        "no place on the Earth",
        TRACK[:1].assign(u=U),
        ("EPSG:3413",),
        flags=("--instrument", "current-meter", "--units", "x=m"),
    ),
    "unnamed height": Case(
        table(ORBIT.rename(columns={"height": "a"})), "sea level", ORBIT, ("a",)
    ),
    "heights in cm": Case(table(ORBIT.assign(height=100 * ORBIT.height)), "heights of", ORBIT),
    "heights in no known unit": Case(
        table(ORBIT.assign(height=100 * ORBIT.height).rename(columns={"height": "adt (zm)"})),
        "not a unit",
        ORBIT,
    ),
    "altimeter without a header": Case(
        text_file(instruments.headless(ORBIT)), "as an altimeter's", ORBIT.drop(columns="time")
    ),
    "days since 1950": Case(
        text_file(instruments.headless(ORBIT)),
        "as AVISO does",
        ORBIT.drop(columns="time"),
        flags=("--columns", "lon=1,lat=2,time=3,height=4"),
    ),
    "two unnamed heights": Case(
        text_file(instruments.headless(ORBIT.assign(other=0.5))),
        "check them",
        ORBIT.drop(columns="time"),
    ),
    "radials without a direction": Case(
        table(RADIALS.rename(columns={"heading": "a"})),
        "the direction",
        RADIALS,
        ("a",),
        flags=("--instrument", "radar"),
    ),
    "radials without a speed": Case(
        text_file(
            instruments.lluv(
                CELLS[["LOND", "LATD", "VELO", "HEAD"]].rename(columns={"VELO": "VRAD"})
            )
        ),
        "radial velocity",
        CELLS[["HEAD"]].set_axis(["heading"], axis=1).assign(speed=CELLS.VELO / 100),
        ("VRAD", "HEAD"),
    ),
    "all radials flagged": Case(
        text_file(instruments.lluv(CELLS.assign(VFLG=128))),
        "ignores",
        pd.DataFrame({"lon": CELLS.LOND}),
    ),
    "a mooring's empty column": Case(
        table(MOORING.assign(u=None, a=U, mooring="M1")), "no value", MOORING, ("u=a",)
    ),
}


def read(path, flags):
    parser = ArgumentParser()
    add_reading_arguments(parser)
    (found,) = read_named_observations(parser.parse_args([str(path), *flags]))
    return found


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """Return a function that writes a case once, and returns its path and its message."""

    @cache
    def drawn(name):
        case = CASES[name]
        path = tmp_path_factory.mktemp("advice") / "buoy"
        case.write(path)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                read(path, case.flags)
            except lda.InputError as error:
                return path, str(error)
        return path, " ".join(str(warning.message) for warning in caught)

    return drawn


def flags_in(message, case):
    """Return the flag that a message suggests, as a user would copy it and fill it in."""
    advice = list(ADVICE.finditer(message))[case.choice]
    flag = with_flags(advice[0], ARGUMENTS)
    names = list(case.names)
    flag = re.sub("NAME|UNIT", lambda _: names.pop(0), flag)
    return shlex.split(flag) + names


@pytest.mark.filterwarnings("ignore::torchlda.InputWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_suggested_flag_reads_the_file(drawn, name):
    case = CASES[name]
    path, message = drawn(name)
    assert case.words in message
    result = read(path, [*case.flags, *flags_in(message, case)])
    if isinstance(result, lda.Tracks):
        x, y = result.coordinates()
        found = result.fixes.assign(x=x, y=y)[list(case.expected)]
    else:
        found = result.table[list(case.expected)]
    expected = case.expected.reset_index(drop=True)
    assert "time" not in expected or found.time.tolist() == expected.time.tolist()
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9, atol=1e-6)


def advising_texts(path):
    """Yield a pattern for each text in a module that names an argument, but for docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
    skipped |= {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
    for node in nodes:
        if node in skipped or not isinstance(node, ast.JoinedStr | ast.Constant):
            continue
        parts = node.values if isinstance(node, ast.JoinedStr) else [node]
        pieces = [str(part.value) if isinstance(part, ast.Constant) else "" for part in parts]
        if ADVICE.search("".join(pieces)):
            yield "".join(re.escape(piece) or ".*" for piece in pieces)


def test_every_message_with_advice_has_a_case(drawn):
    package = Path(lda.__file__).parent
    modules = [*package.glob("io/**/*.py"), *package.glob("data/**/*.py")]
    # These work on tracks that have been read, for commands that have other flags.
    later = ("conversion", "merging", "selection")
    modules = [module for module in modules if module.stem not in later]
    patterns = [pattern for module in modules for pattern in advising_texts(module)]
    messages = "\n".join(drawn(name)[1] for name in CASES)
    assert len(patterns) > 20
    assert [pattern for pattern in patterns if not re.search(pattern, messages)] == []

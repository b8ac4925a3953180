"""The figures of a map, judged by their artists, on maps that are written by hand."""

import io
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

import torchlda as lda
from torchlda.cli import main
from torchlda.geo.plane import Flat, Mercator, Polar
from torchlda.stored.conventions import field_attributes
from torchlda.stored.maps import describe

STORED = Path(__file__).parents[1] / "stored"
TIMES = pd.date_range("2024-05-01", periods=3, freq="h")
DATE_LINE, POLE, PLAIN = Mercator(180.0, 0.0), Polar(0.0, 89.0), Flat(300e3, 5000e3)
HALF_SIDE = 100e3


def by_hand(plane=DATE_LINE):
    """Return a map whose current runs east at 0.1, 0.2 and 0.3 m/s at its three times.

    Only its left half is known, and that best at the second time.
    """
    side = np.linspace(-HALF_SIDE, HALF_SIDE, 20)
    currents = describe(
        xr.Dataset(coords={"time": TIMES, **plane.coordinates(side, side)}), plane.crs
    )
    dims = ("time", "lat", "lon") if isinstance(plane, Mercator) else ("time", "y", "x")
    ones = np.ones((3, 20, 20))
    std = np.where(side < 0, np.reshape([0.2, 0.1, 0.2], (3, 1, 1)), 0.99) * ones
    fields = {"u": np.reshape([0.1, 0.2, 0.3], (3, 1, 1)) * ones, "v": 0 * ones}
    fields |= {"vorticity": 3e-5 * ones, "divergence": -1e-5 * ones}
    fields |= {
        "u_std": std,
        "v_std": std,
        "vorticity_std": 1e-5 * std,
        "divergence_std": 1e-5 * std,
    }
    for name, values in fields.items():
        currents[name] = dims, values, field_attributes(name, "ice drift")
    frame = lda.Frame(plane, TIMES[0]).to_dict()
    attributes = {"title": "By hand", "maps": "ice drift", "survey": json.dumps({"frame": frame})}
    if isinstance(plane, Flat):
        attributes["origin"] = np.array(plane.centre)
    return currents.assign(prior_std=1.0, speed_share=0.0).assign_attrs(
        time_step_seconds=3600, **attributes
    )


def is_hatched(axes, places):
    areas = [each for each in axes.findobj(ContourSet) if each.hatches[0]]
    return [any(x.get_paths()[0].contains_point(place) for x in areas) for place in places]


@pytest.mark.parametrize(("time", "speed"), [(None, 0.2), ("2024-05-01 01:50", 0.3)])
def test_the_time_is_the_nearest_or_the_best_known(time, speed):
    axes, bar = lda.plot_map(by_hand(), time=time).axes
    assert np.allclose(axes.images[0].get_array(), speed)
    assert axes.get_title("left") == f"Ice drift\n2024-05-01 0{10 * speed - 1:.0f}:00 UTC"
    assert bar.get_ylabel() == "speed (m s⁻¹)"


@pytest.mark.parametrize("name", ["speed", "vorticity"])
def test_poorly_known_water_is_hatched_and_faded(name):
    axes = lda.plot_map(by_hand(), name).axes[0]
    assert is_hatched(axes, [(179.5, 0), (180.5, 0)]) == [False, True]
    veil = axes.images[1].get_array()[..., 3]
    assert veil[:, 0].max() == 0 < 0.5 < veil[:, -1].min()


def test_a_derivative_is_poorly_known_where_its_error_outweighs_it():
    currents = by_hand()
    currents["divergence_std"][:] = 5e-5
    assert is_hatched(lda.plot_map(currents, "divergence").axes[0], [(179.5, 0)]) == [True]
    assert is_hatched(lda.plot_map(currents, "divergence_std").axes[0], [(180.5, 0)]) == [False]


@pytest.mark.parametrize(
    ("name", "value", "units", "colours", "limits", "label"),
    [
        ("vorticity", 3e-5, "s-1", "RdBu_r", (-3e-5, 3e-5), "vorticity (10⁻⁵ s⁻¹)"),
        ("strain", 0.5, "day-1", "YlOrBr", (0, 0.5), "strain (day⁻¹)"),
        ("phase", -90, "degree", "twilight_shifted", (0, 360), "phase (°)"),
        ("phase_std", 20, "degree", "viridis", (0, 20), "std (°)"),
        ("u_explained", 0.3, "1", "cividis", (0, 1), "share explained"),
        ("anomaly", -2, "m2 s-2", "RdBu_r", (-2, 2), "anomaly (m² s⁻²)"),
    ],
)
def test_colours_and_units_suit_the_quantity(name, value, units, colours, limits, label):
    values = ("lon", "lat"), np.full((3, 2), value), {"units": units}
    dataset = xr.Dataset({name: values}, {"lon": [0, 1, 2], "lat": [1, -1]})
    axes, bar = lda.plot_map(dataset, name).axes
    image = axes.images[0]
    assert (image.cmap.name, bar.get_ylabel()) == (colours, label)
    assert image.get_clim() == pytest.approx(limits)
    assert limits[0] <= image.get_array().min() <= limits[1]
    assert image.get_extent() == pytest.approx([-0.5, 2.5, -2, 2])  # a point is a pixel's middle


@pytest.mark.parametrize(
    ("plane", "region", "limits"),
    [
        (DATE_LINE, (179.5, -179.7, -0.2, 0.4), (179.5, 180.3, -0.2, 0.4)),
        (DATE_LINE, (-179.8, -179.4, -0.2, 0.4), (180.2, 180.6, -0.2, 0.4)),
        (PLAIN, (250e3, 320e3, 4990e3, 9e6), (250, 320, 4990, 5100)),
        (POLE, (-180, 180, 89.5, 90), (-55.85, 55.85, -55.85, 55.85)),  # a degree is 111.7 km
    ],
)
def test_a_region_sets_the_limits_of_the_users_axes(plane, region, limits):
    figure = Figure()
    axes, neighbour = figure.subfigures(1, 2)[0].subplots(2)
    assert lda.plot_map(by_hand(plane), region=region, ax=axes) is figure
    assert (*axes.get_xlim(), *axes.get_ylim()) == pytest.approx(limits, abs=0.02)
    assert axes.images[0].get_array().size < 20 * 20
    assert not neighbour.has_data()


def test_a_region_across_the_seam_of_a_global_map_is_not_cut_silently():
    grid = {"lat": [0, 1], "lon": np.arange(-175, 176, 10)}
    world = xr.Dataset({"strain": (list(grid), np.ones((2, 36)))}, grid)
    assert lda.plot_map(world, "strain", region=(0, 360, 0, 1)).axes[0].get_xlim() == (-175, 175)
    with pytest.raises(lda.InputError, match="seam"):
        lda.plot_map(world, "strain", region=(160, -150, 0, 1))


def test_an_eastward_current_circles_the_north_pole():
    (arrows,) = lda.plot_map(by_hand(POLE)).axes[0].findobj(Quiver)
    turn = np.angle((arrows.U + 1j * arrows.V) / (arrows.X + 1j * arrows.Y), deg=True)
    assert turn == pytest.approx(90, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "salinity"}, "no variable 'salinity'.*speed, u, v"),
        ({"time": "2024-05-03"}, "nothing to show.*2024-05-01 02:00"),
        ({"time": "noon"}, "not a time"),
        ({"region": (0, 10, -1, 1)}, "outside the grid, which spans lon 179"),
        ({"region": (179, 181, 1, -1)}, "west, east, south, north"),
        ({"region": "Pacific"}, "west, east, south, north"),
        ({"ax": "left"}, "Matplotlib axes"),
        ({"name": "spectrum"}, "no spectrum"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(lda.InputError, match=message):
        lda.plot_map(by_hand(), **arguments)


def test_the_summary_needs_no_tracks_and_fills_the_axes_that_it_is_given():
    panels = lda.plot_currents(by_hand(), time=TIMES[2], region=(179.5, 180.5, -0.5, 0.5)).axes[:6]
    assert np.allclose(panels[0].images[0].get_array(), 0.3)
    assert {each.get_xlim() for each in panels} == {(179.5, 180.5)}
    assert panels[5].images[0].get_array()[0, [0, -1]].tolist() == [100, 0]

    with lda.open_map(STORED / "polar-map-1.nc") as currents:
        own = Figure().subplots(2)
        lda.plot_currents(currents, ax=own)
    assert own[1].get_title("left") == "Its uncertainty"
    with pytest.raises(lda.InputError, match="has 7 axes"):
        lda.plot_currents(by_hand(), ax=[own[0]] * 7)


def test_a_drift_is_drawn_up_to_a_time_with_the_regions_of_that_time():
    with lda.open_map(STORED / "map-1.nc") as currents:
        paths = lda.drift(currents, 0.02, 0.5, "2024-05-01T02:00", hours=2, members=12)
        paths = paths.isel(time=[0, 1, -1])
        answers = lda.DriftAnswers(paths)
        axes = Figure().subplots()
        lda.plot_drift(
            currents, paths, answers, time=paths.time[1], region=(0, 0.2, 0.4, 0.6), ax=axes
        )
    assert axes.get_xlim() == pytest.approx((0, 0.2))
    then = paths.isel(time=1)
    assert np.allclose(axes.collections[-1].get_offsets(), np.c_[then.lon, then.lat])
    area = answers.regions.query("share == 0.9").geometry.iloc[1]
    assert axes.patches[0].get_path().get_extents().extents == pytest.approx(area.bounds, abs=1e-6)


def test_the_spectrum_of_an_earlier_release_stops_at_the_width_of_its_map():
    wavelengths = np.array([400e3, 150e3, 50e3])
    spectra = {
        "spectrum": ("wavenumber", [9, 4, 2]),
        "spectrum_of_mean": ("wavenumber", [8, 3, 0.1]),
    }
    currents = by_hand().assign(spectra).assign_coords(wavenumber=2 * np.pi / wavelengths)
    lines = {x.get_label(): x.get_xdata() for x in lda.plot_map(currents, "spectrum").axes[0].lines}
    assert lines["mostly from the data"] == pytest.approx([150])
    assert lines["mostly the prior"] == pytest.approx([50])


@pytest.mark.whole_pictures
def test_an_svg_has_its_text_as_text_and_its_field_as_pixels():
    file = io.BytesIO()
    lda.plot_map(by_hand(), "vorticity").savefig(file, format="svg", dpi=40)
    root = ElementTree.fromstring(file.getvalue())
    texts = {each.text for each in root.findall(".//{*}text")}
    assert {"vorticity (10⁻⁵ s⁻¹)", "180°", "−2"} <= texts
    assert any(text.endswith("°W") for text in texts)
    assert root.findall(".//{*}image")
    assert root.get("width") == "252pt"  # 3.5 inches


def test_a_command_writes_the_format_that_is_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr("torchlda.plots.saving.DOTS_PER_INCH", 20)
    flags = ["--from", "0.02,0.5", "--at", "2024-05-01T02:00", "--hours", "1", "--members", "9"]
    flags += ["--out", str(tmp_path / "paths.csv"), "--picture", "pdf"]
    assert main(["drift", str(STORED / "map-1.nc"), *flags]) == 0
    fonts = re.findall(rb"/Subtype /(Type3|CIDFontType2)", (tmp_path / "paths.pdf").read_bytes())
    assert set(fonts) == {b"CIDFontType2"}
    assert not list(tmp_path.glob("*.png"))

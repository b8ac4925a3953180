"""The figure of each diagnostic shows the numbers of its result, in their places."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from matplotlib.figure import Figure

import torchlda as lda
from tests.oceans import HOUR, KM
from tests.products.diagnostics.known_flows import gaussian_eddy, known
from torchlda.geo.earth import EARTH
from torchlda.plots.diagnostics.figure import PLOTS, SUFFIXES
from torchlda.products.diagnostics.eddies import eddies
from torchlda.products.diagnostics.energy import energy
from torchlda.products.diagnostics.kinematics import kinematics
from torchlda.products.diagnostics.paths.connectivity import connectivity
from torchlda.products.diagnostics.results import with_errors
from torchlda.products.diagnostics.series.components import components
from torchlda.products.diagnostics.series.ellipses import tidal_ellipses
from torchlda.products.diagnostics.transport import transport

M2 = 2 * np.pi / (12.4206 * HOUR)
ERRORS = [lambda z, t, size=size: size * (1 + 1j) * np.cos(M2 * t) for size in (0.01, 0.02)]
DATE_LINE = 180.0, 60.0
NOW = torch.tensor([0.0], dtype=torch.float64)


def eastward(place=None):
    return known(lambda z, t: 0.5 + 0j, ERRORS, place, hours=6)


def first_panel(result, **arguments):
    axes = Figure().subplots()
    assert lda.plot_diagnostic(result, ax=axes, **arguments) is axes.figure
    return axes


def test_every_diagnostic_has_a_figure():
    assert set(PLOTS) == {name for name in vars(lda.CurrentDiagnostics) if name[0] != "_"}
    with pytest.raises(lda.InputError, match="use plot_map"):
        lda.plot_diagnostic(xr.Dataset())


def test_a_transport_is_drawn_in_its_interval_and_the_arrow_points_the_positive_way():
    samples = eastward(DATE_LINE)
    result = transport(samples, [(-179.9, 59.9), (-179.9, 60.1)], samples.times)
    result["transport_explained"][-1] = 0.1
    chart, series, _ = lda.plot_diagnostic(result, time=result.time[2]).axes
    band, hatched = (each.get_paths()[0].vertices for each in series.collections)
    assert set(band[:, 1]) == {*result.transport_low.values, *result.transport_high.values}
    assert 24 * np.ptp(hatched[:, 0]) == pytest.approx(1)  # the last hour
    assert series.lines[-1].get_xdata()[0] == result.time.values[2]
    assert np.allclose(chart.lines[0].get_xdata(), 180.1)
    tail_x, tail_y = chart.texts[-1].xyann
    assert result.mean_transport > 0 > tail_x
    assert tail_y == pytest.approx(0, abs=1e-6)


def test_an_eddy_has_its_true_size_in_degrees():
    samples = known(gaussian_eddy(3 * KM, 6 * KM, 1e-4), ERRORS, DATE_LINE)
    result = eddies(samples, NOW, None, 4, 0.5)
    eddy = result.isel(time=0, eddy=0)
    chart, radii, _ = lda.plot_diagnostic(result).axes
    lon, lat = chart.lines[0].get_data()
    *_, distances = EARTH.inv(lon, lat, 0 * lon + float(eddy.lon), 0 * lat + float(eddy.lat))
    assert distances == pytest.approx(float(eddy.radius), rel=0.005)
    assert radii.collections[1].get_offsets()[0, 1] == pytest.approx(float(eddy.radius) / KM)
    chart, *_ = lda.plot_diagnostic(result.isel(eddy=[])).axes
    assert chart.get_title("left") == "No eddy was found"


def test_a_tide_along_the_meridian_points_at_the_pole():
    def toward_pole(z, t):
        from_pole = z + complex(*samples.domain.box.mean(0))
        return 0.2 * np.cos(M2 * t) * from_pole / abs(from_pole)

    samples = known(toward_pole, place=(0.0, 89.7), hours=30)
    result = tidal_ellipses(samples, [(-20, 89.7), (25, 89.7)], samples.times)
    chart = lda.plot_diagnostic(result).axes[0]
    for line in chart.lines:
        centre, tip = line.get_xydata() @ [1, 1j]
        assert np.sin(np.angle((tip - centre) / centre)) == pytest.approx(0, abs=0.01)
    assert len(chart.lines) == 2
    with pytest.raises(lda.InputError, match="leave out `time`"):
        lda.plot_diagnostic(result, time="2024-05-01")


def test_a_region_chooses_the_sites_whose_parts_are_drawn():
    samples = known(lambda z, t: z.real / 1e5, ERRORS, hours=30)
    result = components(samples, [(-10 * KM, 0), (10 * KM, 0)], samples.times)
    for chosen, region in (result, (0, 20 * KM, -KM, KM)), (result.isel(site=1), None):
        _, slow = own = Figure().subplots(2)
        lda.plot_diagnostic(chosen, region=region, ax=own)
        assert slow.lines[0].get_ydata() == pytest.approx(0.1, abs=0.005)
    with pytest.raises(lda.InputError, match="None of the result's sites"):
        lda.plot_diagnostic(result, region=(-KM, KM, -KM, KM))


@pytest.mark.parametrize(
    ("place", "label"), [(None, "vorticity (10⁻⁴ s⁻¹)"), (DATE_LINE, "vorticity / f")]
)
def test_the_vorticity_is_in_units_of_f_where_there_is_one(place, label):
    result = kinematics(known(lambda z, t: 1e-4j * z, ERRORS, place), NOW, None, 10)
    assert first_panel(result).images[0].colorbar.ax.get_ylabel() == label


def test_energies_and_exponents_stand_over_their_errors():
    samples = eastward()
    result = energy(samples, samples.times[:2], None)
    panels = lda.plot_diagnostic(result).axes
    assert np.allclose(panels[2].images[0].get_array(), result.mean_kinetic_energy_std)

    exponent = xr.full_like(result.mean_kinetic_energy, 1 / 86400).assign_attrs(units="s-1")
    names = [way + suffix for way in ("forward", "backward") for suffix in SUFFIXES]
    result = result.assign(dict.fromkeys(names, exponent))
    image = first_panel(result.assign_attrs(diagnostic="lyapunov", hours=6)).images[0]
    assert np.allclose(image.get_array(), 1)
    assert image.colorbar.ax.get_ylabel() == "exponent (day⁻¹)"


def test_a_chance_is_in_the_row_of_its_source():
    regions = {"west": (-6 * KM, -4 * KM, -KM, KM), "$east$": (0, 2 * KM, -9 * KM, 9 * KM)}
    result = connectivity(eastward(), regions, pd.Timestamp("2024-05-01"), 5, None, 5)
    _, table, journeys, _ = lda.plot_diagnostic(result).axes
    assert np.allclose(table.images[0].get_array(), [[0, 100], [0, 0]])  # no water stays
    assert [each.get_text() for each in journeys.get_legend().texts] == [r"west to \$east\$"]


@pytest.mark.parametrize(("inertial", "marked"), [(1.5, 0), (-1.5, 1)])
def test_the_inertial_frequency_is_marked_in_the_sense_of_its_hemisphere(inertial, marked):
    spectra = np.ones((4, 2, 3)) * [[1], [2]]
    result = xr.merge(
        [
            with_errors("spectrum", spectra, 1, ["rotation", "frequency"], "", "m2 s-2 day"),
            with_errors("diffusivity", np.ones((4, 1, 2)), 1, ["axis", "lag"], "", "m2 s-1"),
        ]
    ).assign_coords(
        rotation=["clockwise", "anticlockwise"],
        frequency=("frequency", [1, 2, 3], {"units": "day-1"}),
        axis=["mean"],
    )
    result = result.assign(inertial_frequency=inertial).assign_attrs(diagnostic="track_statistics")
    panels = lda.plot_diagnostic(result).axes
    assert [each.lines[0].get_ydata()[0] for each in panels[:2]] == [1, 2]
    assert [len(each.lines) for each in panels[:2]] == [2 - marked, 1 + marked]
    assert panels[marked].lines[1].get_xdata()[0] == 1.5


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        (lambda result: result.isel(time=0), "more than one time"),
        (lambda result: result.isel(distance=[0]), "more than one distance"),
        (lambda result: result.isel(time=[]), "time is empty"),
        (lambda result: result.drop_vars("mean_transport_low"), "its mean_transport_low"),
    ],
)
def test_a_result_that_was_cut_too_far_is_refused(cut, message):
    samples = eastward()
    with pytest.raises(lda.InputError, match=message):
        lda.plot_diagnostic(cut(transport(samples, [(0, 0), (0, KM)], samples.times)))


def test_a_grid_that_is_empty_or_torn_at_the_date_line_is_refused():
    result = kinematics(eastward(DATE_LINE), NOW, None, 20)
    with pytest.raises(lda.InputError, match="time is empty"):
        lda.plot_map(result.isel(time=[]), "strain")
    with pytest.raises(lda.InputError, match="lon has a gap"):
        lda.plot_map(result.assign_coords(lon=(result.lon + 180) % 360 - 180), "strain")

"""Maps of a made-up sea, against the current that is known to be there."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchlda as lda
from torchlda.io.maps import sample
from torchlda.mapping.synthetic import SyntheticSea
from torchlda.metrics.points import interval_coverage, vector_error


@pytest.fixture(scope="module", params=[(180.0, -35.0), (20.0, 89.8)], ids=["date line", "pole"])
def mapped(request):
    sea = SyntheticSea.make(40, 24, *request.param)
    names = sea.fixes.id.unique()[::4]
    tracks = lda.read_tracks(sea.fixes[~sea.fixes.id.isin(names)])
    return sea, tracks, sea.fixes[sea.fixes.id.isin(names)], lda.map_currents(tracks)


def test_the_current_is_recovered_with_honest_error_bars(mapped):
    sea, _, withheld, currents = mapped
    values = sample(currents, withheld).dropna()
    estimate, truth = values[["u", "v"]].to_numpy(), sea.velocity(withheld.loc[values.index])
    assert vector_error(estimate, truth) < 0.3 * vector_error(0 * truth, truth)
    # Ten drifters for a day are some thirty independent values, so the standard error is 0.055.
    assert 0.78 < interval_coverage(estimate, values[["u_std", "v_std"]].to_numpy(), truth) < 0.995
    assert float(currents.slip_std) == pytest.approx(0.02, rel=0.2)


def test_the_spectrum_has_the_true_energy_at_the_true_scale(mapped):
    sea, _, _, currents = mapped
    k, power = sea.flow.basis.wavevectors.norm(dim=-1).numpy(), sea.coefficients.abs().square().mean(0).numpy()
    energy = currents.spectrum * currents.wavenumber * (2**0.25 - 2**-0.25)
    # The drifters see about ten eddies, so their energy has a standard error of a third.
    assert float(energy.sum()) == pytest.approx(power.sum(), rel=0.6)
    centre = np.exp(np.average(np.log(currents.wavenumber), weights=energy))
    assert centre == pytest.approx(np.exp(np.average(np.log(k), weights=power)), rel=0.3)
    assert (currents.spectrum >= currents.spectrum_of_mean).all()


def test_the_map_covers_every_fix_on_ascending_axes(mapped):
    _, tracks, _, currents = mapped
    assert currents.u.dims == (("time", "y", "x") if tracks.fixes.lat.max() > 80 else ("time", "lat", "lon"))
    assert all(currents.indexes[axis].is_monotonic_increasing for axis in currents.u.dims)
    at_fixes = sample(currents, tracks.fixes)
    assert at_fixes.notna().all(axis=None)
    assert at_fixes.u_std.median() < 0.2 * currents.u_std.max() <= 0.21 * currents.prior_std


def test_a_saved_map_opens_whole(mapped, tmp_path):
    lda.save_map(mapped[3], tmp_path / "map.nc")
    opened = lda.open_map(tmp_path / "map.nc")
    xr.testing.assert_allclose(opened, mapped[3], rtol=0, atol=1e-5)
    assert opened.u.attrs["standard_name"] == "eastward_sea_water_velocity"
    lda.save_map(opened.assign_attrs(torchlda_format_version=99), tmp_path / "map.nc")
    with pytest.raises(lda.InputError, match="newer torchlda"):
        lda.open_map(tmp_path / "map.nc")


def test_a_failed_save_leaves_the_old_file(mapped, tmp_path):
    (tmp_path / "map.nc").write_text("old")
    with pytest.raises(ValueError, match="unable to infer dtype"):
        lda.save_map(mapped[3].assign(broken=("z", np.array([{}, 1], object))), tmp_path / "map.nc")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("map.nc", "old")]


def test_the_picture_shows_every_leg_and_fades(mapped):
    _, tracks, _, currents = mapped
    now, _, _, paths = lda.plot_currents(currents, tracks).axes[:4]
    assert len(paths.collections[0].get_segments()) == len(tracks.fixes) - 30
    opacity = now.collections[1].get_facecolor()[:, 3]
    assert opacity.min() < 0.1 < 0.8 < opacity.max()


STILL = pd.DataFrame({"time": pd.date_range("2024", periods=30, freq="h"), "lon": 1.0, "lat": 2.0})
MOVING = STILL.assign(lon=np.arange(30) / 100)


@pytest.mark.parametrize(
    ("fixes", "settings", "message"),
    [
        (STILL, {}, "never move"),
        (MOVING[:4], {}, "3 usable velocities"),
        (MOVING, {"resolution": 0}, "resolution must be positive"),
        (MOVING, {"step": 1e-3}, "0 usable velocities"),
        (MOVING, {"device": "abacus"}, "'abacus' cannot be used"),
    ],
)
def test_what_cannot_be_mapped_is_refused(fixes, settings, message):
    with pytest.raises(lda.InputError, match=message):
        lda.map_currents(lda.read_tracks(fixes), **settings)

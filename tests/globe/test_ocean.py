"""Stores, compared with currents that are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchlda as lda
from tests.globe.currents import (
    CHEAP,
    PRIOR,
    PRIOR_TEXT,
    SPEED,
    START,
    as_tracks,
    drifters,
    everywhere,
    rotation,
)
from torchlda.analysis.model import SurveyModel
from torchlda.analysis.surveying import survey_of
from torchlda.globe import spans
from torchlda.globe.grid import DegreeGrid
from torchlda.globe.statistics import prior_stds, with_borrowed
from torchlda.globe.steady import MEMORY, with_steady_current
from torchlda.globe.tiles import world_tiles
from torchlda.products.synthetic import SyntheticSea
from torchlda.stored.priors import prior_from_text


def test_the_tiles_weights_add_up_to_one_everywhere():
    lon, lat = np.linspace(-180, 540, 1441), np.linspace(-90, 90, 361)
    total = sum(np.outer(*tile.weights(lon, lat)) for tile in world_tiles())
    np.testing.assert_allclose(total, 1, atol=1e-12)


@pytest.mark.parametrize("counts", [np.full(1000, 5), np.arange(300) ** 2 // 50, np.full(9, 900)])
def test_the_weights_of_spans_add_up_to_one_at_every_time(counts):
    total = np.zeros(len(counts))
    cut = spans.spans_for(counts, most=2000)
    for span in cut:
        total[span.reach] += span.weights(np.array(span.reach))
    assert len(cut) > 2
    np.testing.assert_allclose(total, 1, atol=1e-12)


def test_a_current_crosses_the_poles_the_date_line_and_the_seams(tmp_path):
    """The drifters are in a strip along the date line, and around the poles."""
    lon, lat = everywhere(1500)
    is_used = (np.abs(lon) > 160) | (np.abs(lat) > 73)
    tracks = as_tracks(drifters(lon[is_used], lat[is_used], days=1))
    out = tmp_path / "map.zarr"
    lda.map_ocean(tracks, out, prior=PRIOR, coast="none", resolution=900, **CHEAP)

    currents = xr.open_zarr(out).isel(time=1).load()
    assert currents.lon[[0, -1]].values.tolist() == [-180, 180]
    assert currents.lat[[0, -1]].values.tolist() == [-90, 90]
    u, v, vorticity = rotation(currents.lon.values, currents.lat.values[:, None])
    is_near = ((abs(currents.lat) > 78) | (abs(currents.lon) > 168)).values
    errors = np.hypot(currents.u - u, currents.v - v).values
    assert errors[is_near].max() < 0.05 * SPEED
    assert currents.u_std.values[is_near].max() < 0.1 * SPEED
    assert np.abs(currents.vorticity - vorticity).values[is_near].max() < 0.3 * vorticity.max()
    assert np.abs(currents.divergence).values[is_near].max() < 0.3 * vorticity.max()
    for name in "u", "v_std", "vorticity":
        np.testing.assert_array_equal(currents[name][:, 0], currents[name][:, -1])

    # Along the date line, no step from one row to the next stands out as a seam would.
    along = currents.sel(lon=180)
    assert np.abs(np.diff(along.u - u[:, -1])).max() < 0.01 * SPEED
    assert np.abs(np.diff(np.log(along.u_std))).max() < 0.2
    # A tile without drifters has the prior.
    far = currents.sel(lon=0, lat=0)
    assert (far.u, far.v) == (0, 0)
    assert far.u_std == pytest.approx(0.2, rel=0.01)


def test_a_piece_of_a_long_record_remembers_the_current_of_other_times(tmp_path, monkeypatch):
    """The east is visited only in the first days, and the west all the time."""
    monkeypatch.setattr(spans, "MOST_TIMES", 20)
    monkeypatch.setattr("torchlda.analysis.gridding.grid.FEWEST_POINTS", 12)
    early = drifters(np.full(5, 25.0), np.linspace(-4, 4, 5), days=3, name="east")
    always = drifters(np.zeros(2), np.array([-3.0, 3.0]), days=50, name="west")
    short = prior_from_text(PRIOR_TEXT.replace("2500", "400"))
    tracks = as_tracks(pd.concat([early, always], ignore_index=True))
    currents = lda.map_ocean(tracks, tmp_path / "map.zarr", prior=short, coast="none", **CHEAP)

    assert len(spans.spans_for(np.ones(currents.sizes["time"]), 100)) == 3
    east = currents.interp(lon=25.2, lat=0.0)
    u, v, _ = rotation(25.2, 0.0)
    assert np.hypot(east.u - u, east.v - v).max() < 0.1 * SPEED
    np.testing.assert_allclose(east.u_mean, east.u.mean(), rtol=1e-3)
    np.testing.assert_allclose(east.u, east.u[0], atol=0.01 * SPEED)


@pytest.mark.parametrize("lat", [48.7, 86.0])
def test_a_small_region_gets_the_map_that_a_netcdf_file_would(tmp_path, monkeypatch, lat):
    monkeypatch.setattr("torchlda.analysis.gridding.grid.FEWEST_POINTS", 24)
    monkeypatch.setattr("torchlda.priors.local.surroundings.SPACINGS", 48)
    tracks = lda.read_tracks(SyntheticSea.make(5, 6, lon=-68.5, lat=lat).fixes)
    prior = prior_from_text(PRIOR_TEXT.replace("2500", "15"))
    analysis = lda.assimilate(tracks, prior=prior, **CHEAP)
    whole = analysis.to_dataset()
    store = lda.map_ocean(tracks, tmp_path / "map.zarr", prior=prior, **CHEAP)

    np.testing.assert_array_equal(store.time, whole.time)
    assert store.slip_std == pytest.approx(float(whole.slip_std))
    assert store.resolution <= 1.1 * whole.resolution
    if "lon" in whole.dims:
        assert 0 < store.land_binary_mask.mean() < 1
        assert (store.u.isnull() == store.land_binary_mask).all()
        is_water = (store.land_binary_mask == 0) & (whole.land_binary_mask == 0)
        for name in "u", "v", "u_std":  # Each keeps only so many bits.
            xr.testing.assert_allclose(
                *(x[name].where(is_water) for x in (store, whole)), 5e-3, 1e-4
            )
        return
    # Near a pole the two grids differ, so the store is compared with the analysis.
    fixes = tracks.fixes
    found = store.interp({name: ("point", fixes[name].values) for name in ("time", "lon", "lat")})
    exact = analysis.at(fixes.lon, fixes.lat, fixes.time)
    for name in "u", "v":
        np.testing.assert_allclose(found[name], exact[name], atol=0.02)


def test_motion_that_is_faster_than_the_step_counts_as_slip(tmp_path):
    """Each drifter goes to and fro at 0.1 m/s, so one component's variance is 0.1² / 2."""
    time = START + pd.to_timedelta(12 * np.arange(9), "h")
    lat = 0.1 * 43200 / 111.3e3 * (np.arange(9) % 2)
    tables = [
        pd.DataFrame({"id": x, "time": time, "lon": x + 1e-3 * np.arange(9), "lat": lat})
        for x in (15, 75)
    ]
    arguments = {"prior": PRIOR, "coast": "none", "step": 24, "resolution": 1400, **CHEAP}
    store = lda.map_ocean(as_tracks(pd.concat(tables)), tmp_path / "map.zarr", **arguments)
    expected = (0.1**2 / 2 + 0.005**2 + 0.01**2) ** 0.5
    assert store.slip_std == pytest.approx(expected, rel=0.01)
    np.testing.assert_allclose(store.local_slip_std, expected, rtol=0.01)


def test_land_is_masked_round_the_earth_but_not_where_a_drifter_was():
    grid = DegreeGrid.around(*everywhere(500), resolution=1400)
    is_land, source = grid.built_in_land()
    land = xr.DataArray(is_land, {"lat": grid.lat, "lon": grid.lon})
    assert "GSHHG" in source
    assert land.sel(lat=-90).all()
    assert not land.sel(lat=90).any()
    assert land.sel(lat=66, lon=[-180, 180]).all()  # Chukotka
    assert not land.sel(lat=0, lon=[-180, -30, 180]).any()
    corners = land.copy(data=grid.corners_around(np.array([-179.0]), np.array([67.0])))
    assert corners.sel(lat=[66, 69], lon=[-180, -177, 180]).all()
    assert corners.sum() == 6


def test_a_tile_borrows_from_its_own_latitudes_and_is_not_taken_to_be_calm():
    tiles = {tile.name: tile for tile in world_tiles()}
    calm, wild = PRIOR, replace(PRIOR, calibration=9.0, steering=0.5)
    fitted = {tiles["0N-15E"]: calm, tiles["40N-54E"]: wild}
    priors = with_borrowed(fitted, list(tiles.values()))
    assert priors[tiles["0N-15E"]] is calm
    assert priors[tiles["Arctic"]] == wild
    borrowed = priors[tiles["0N-75E"]]
    assert borrowed.steering == calm.steering
    assert prior_stds(borrowed)[0] == pytest.approx(0.2 * 5**0.5, rel=1e-3)


@pytest.mark.parametrize("jet", [0.0, 0.3])
def test_a_steady_part_is_added_only_if_there_is_a_steady_current(monkeypatch, jet):
    monkeypatch.setattr("torchlda.globe.steady.BLOCKS", 6)
    passing = "- {length_km: 30, std: 0.05, memory_hours: 24, divergent_share: 0.01}\nslip"
    text = PRIOR_TEXT.replace("2500", "100").replace("1000000", "240").replace("slip", passing)
    prior = prior_from_text(text)
    generator = torch.Generator().manual_seed(0)
    events = torch.rand(600, 3, generator=generator).double() * torch.tensor([5e5, 5e5, 3e7])
    probes = lda.Probes(events[:, :2], events[:, 2])
    values = prior.current.sample(1, generator)(probes)[0].double()
    values += 0.011 * torch.randn(600, 2, generator=generator)
    values[:, 0] += jet * (events[:, 1] / 7e4).sin()
    frame = lda.Frame.around([0.0], [0.0], START)
    points = lda.PointObservations(
        probes, values, 0 * values, torch.arange(600), torch.full((600,), 86400.0), frame=frame
    )
    survey = survey_of([points], lda.MapSettings(), None, None, 1)

    found = with_steady_current(SurveyModel(survey, prior, lda.MapSettings()))
    steady = sum(float(part.variance) for part in found.current if part.memory == MEMORY)
    # The jets' variance is jet² / 4, as a mean over the two components.
    assert steady**0.5 == pytest.approx(jet / 2, abs=0.06)

"""Plans in currents where the right answer is plain, and the command that writes them."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from matplotlib.figure import Figure

import launch_twins
import torchlda as lda
from tests.analysis import test_filtered_instruments as instruments
from tests.oceans import FRAME, HOUR, KM, column
from torchlda.cli import main
from torchlda.data.points import Probes
from torchlda.geo.land import Land
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Eddies, Oscillations
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.planning.futures import Futures
from torchlda.products.planning.relevance import NearbyAnalysis
from torchlda.products.planning.setting import PlanSetting
from torchlda.products.planning.ship import track_on_plane
from torchlda.stored.plans import open_plan

pytestmark = pytest.mark.filterwarnings("error::torchlda.InputWarning")
START = pd.Timestamp("2024-05-01")
AT = "2024-05-01 06:00"
PERIOD = None, "2024-05-02 02:00"  # in which the stream goes 20 km
LONG = column(1e4 * HOUR)
STREAM = Oscillations(column(math.inf), column(0.1), LONG, column(0), column(0).bool())
WEAK_EDDIES = Eddies(column(3 * KM), column(0.02**2), LONG, column(0), column(0, 0))
PRIOR = lda.MapPrior(MultiscaleKernel([WEAK_EDDIES, STREAM]), lda.Slip(0.0, HOUR, 0.005**2, 0.0))
REGION = 10 * KM, 30 * KM, -10 * KM, 10 * KM


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    for name, value in {"CANDIDATES": 16, "JUDGING_FLOWS": 2}.items():
        monkeypatch.setattr(f"torchlda.products.planning.planner.{name}", value)
    monkeypatch.setattr("torchlda.products.planning.futures.MOVIE_SIZE", 800)
    monkeypatch.setattr("torchlda.products.planning.futures.MOMENTS_PER_REPORT", 1)
    monkeypatch.setattr("torchlda.products.planning.targets.REGION_PROBES", 96)
    monkeypatch.setattr("torchlda.priors.random_waves.WAVES_PER_PART", 32)
    monkeypatch.setattr("torchlda.plots.saving.DOTS_PER_INCH", 20)


def eastward(*tracks, frame=FRAME, duration=HOUR):
    """The analysis of a stream of 1 km/h. A track is its last x and y in km, and its last hour."""
    rows = [
        (x - (last - hour) * (duration > 0), y, hour, platform)
        for platform, (x, y, last) in enumerate(tracks)
        for hour in np.arange(last) + (0.5 if duration else 1)
    ]
    x, y, hours, platform = torch.tensor(rows, dtype=torch.float64).mT
    velocity = column(KM / HOUR, 0).expand(len(x), 2)
    probes = Probes(KM * torch.stack([x, y], -1), HOUR * hours)
    points = lda.PointObservations(
        probes, velocity, 0 * velocity, platform.long(), 0 * x + duration, frame=frame
    )
    return lda.assimilate(points, prior=PRIOR, coast="none", step=1)


CORNERS = (0, -20, 6), (45, 20, 6)  # two drifters that stay far from the region


def plan(analysis, drifters=1, at=AT, **changes):
    arguments = {"region": REGION, "period": PERIOD, "samples": 2}
    return lda.plan_launches(analysis, drifters, at, **arguments | changes)


def test_a_launch_goes_upstream_so_that_its_drifter_crosses_the_region():
    site = plan(eastward(*CORNERS), along=[(-10 * KM, 0), (40 * KM, 0)]).loc[1]
    assert 5 * KM < site.x < 15 * KM
    assert site.time == pd.Timestamp(AT)


def test_a_launch_for_a_section_passes_it():
    section = [(20 * KM, 2 * KM), (20 * KM, 6 * KM)]
    site = plan(eastward(*CORNERS), region=None, section=section).loc[1]
    assert site.x < 20 * KM
    assert 0 < site.y < 8 * KM


@pytest.mark.parametrize("at", ["2024-05-01 03:00", AT, "2024-05-01 12:00"])
def test_a_site_beside_a_live_drifter_gains_little_but_beside_a_lost_one_much(at):
    hours = (pd.Timestamp(at) - START) / pd.Timedelta(hours=1)
    x = (4 + hours) * KM  # where the third drifter is then
    beside = [(x, -0.1 * KM), (x, 0.1 * KM)]
    live, lost = (
        plan(eastward(*CORNERS, third), at=at, along=beside).expected_gain[1]
        for third in [(10, 0, 6), (7, 0, 3)]
    )
    assert live < 0.3 * lost


def test_a_mooring_goes_on_reporting():
    spot = 19 * KM, 21 * KM, -KM, KM
    changes = {"region": spot, "along": [(10 * KM, 0), (11 * KM, 0)]}
    settings = [eastward(*CORNERS, (20, 0, last), duration=0.0) for last in (6, 3)]
    fading = replace(WEAK_EDDIES, memory=column(6 * HOUR))
    prior = replace(PRIOR, current=MultiscaleKernel([fading, STREAM]))
    live, lost = (plan(replace(x, prior=prior), **changes).expected_gain[1] for x in settings)
    assert live < 0.6 * lost


def test_of_mixed_instruments_the_radars_go_on_and_a_ship_or_a_satellite_does_not():
    sources = [source() for source in instruments.SOURCES["all"]]
    options = {"prior": instruments.PRIOR, "coast": "none", "step": 1}
    analysis = lda.assimilate(sources, filter="closed-form", **options)
    at = analysis.survey.period[1]
    setting = PlanSetting.of(analysis, at, (None, at + pd.Timedelta(hours=6)))
    nearby = NearbyAnalysis.of(analysis, setting.scope)
    samples = CurrentSamples.of(nearby, 2, seed=0)
    futures = Futures(nearby, samples, setting.launch, setting.period[1], torch.Generator())
    names = [analysis.survey.kinds[kind].name for kind in futures.fixed.kind]
    assert sorted(names) == 8 * ["radar far"] + 8 * ["radar near"]
    assert len(futures.latest) == 3
    journeys = futures.follow(setting.candidates(4, seed=0))
    gains = futures.gains(0, journeys, setting.targets(1, seed=0)[0], slots=1)
    assert ((gains.gains() > 0) & (gains.gains() < gains.variance)).all()


def test_a_quick_uniform_drift_that_the_fleet_measures_does_not_dilute_the_gain():
    """Hourly reports follow such a drift, though the six that stand for them would not."""
    analysis = eastward(*CORNERS, (10, -14, 6), (10, 14, 6))
    gusts = replace(STREAM, variance=column(0.05**2), memory=column(2 * HOUR))
    stream = replace(STREAM, variance=column(0.01))
    calm, gusty = (
        replace(analysis, prior=replace(PRIOR, current=MultiscaleKernel([WEAK_EDDIES, *parts])))
        for parts in ([stream], [stream, gusts])
    )
    track = [(10 * KM, -KM), (10 * KM, KM)]
    in_calm, in_gusts = (plan(each, along=track).expected_gain[1] for each in (calm, gusty))
    assert in_gusts > 0.7 * in_calm


def test_chosen_sites_keep_apart_and_add_less_and_less():
    sites = plan(eastward(*CORNERS), 3, along=[(10 * KM, -10 * KM), (10 * KM, 10 * KM)])
    assert np.diff(np.sort(sites.y)).min() > 3 * KM
    assert sites.expected_gain.is_monotonic_decreasing
    assert 0.3 < sites.cumulative_gain[3] < 1


def test_a_drifter_that_would_strand_counts_for_little():
    """The prior is left as in open water, so only the stranding tells the two halves apart."""
    open_water = eastward(*CORNERS)
    for side in -1, 1:
        reef = Land(shapely.box(11 * KM, 0, 15 * KM, side * 15 * KM), "a test")
        survey = replace(open_water.survey, land=reef)
        vars(survey)["surroundings"] = open_water.survey.surroundings
        track = [(10 * KM, -8 * KM), (10 * KM, 8 * KM)]
        sites = plan(replace(open_water, survey=survey), 2, along=track)
        assert (side * sites.y < 0).all()


def test_sites_stay_in_the_water_of_their_polygon_and_repeat_with_the_seed():
    analysis = eastward(*CORNERS)
    island = shapely.box(8 * KM, -3 * KM, 14 * KM, 3 * KM)
    survey = replace(analysis.survey, land=Land(island, "a test"))
    triangle = [(0, -9 * KM), (0, 9 * KM), (20 * KM, 0)]
    setting = PlanSetting.of(replace(analysis, survey=survey), AT, within=triangle)
    candidates = shapely.points(setting.candidates(50, seed=0).numpy())
    assert len(candidates) == 50
    assert shapely.Polygon(triangle).difference(island).contains(candidates).all()
    pd.testing.assert_frame_equal(*(plan(analysis, 2, within=triangle, seed=3) for _ in range(2)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drifters": 0}, "whole number"),
        ({"drifters": 101}, "at most 100"),
        ({"samples": 3}, "even"),
        ({"at": "soon"}, "not a time"),
        ({"at": "2024-04-01"}, "before the record"),
        ({"period": (None, AT)}, "not after the launch"),
        ({"period": ("2024-05-03", "2024-05-02")}, "no earlier"),
        ({"period": (None, "2042-05-01")}, "over a year"),
        ({"period": "2024-05-02"}, "a start and an end"),
        ({"section": [(0, 0), (1, 1)]}, "not both"),
        ({"region": (1e6, 2e6, 0, 1e3)}, "far outside the map"),
        ({"within": (1e6, 2e6, 0, 1e3)}, "far outside the map"),
        ({"within": REGION, "along": [(0, 0), (0, KM)]}, "does not pass through"),
        ({"within": (100, 900, 100, 900)}, "all on land"),
        ({"along": "missing.csv"}, "missing.csv"),
        ({"out": "sites.nc"}, "would be CSV"),
        ({"out": "sites.csv", "picture": "gif"}, "no `picture` format"),
        ({"ax": 1}, "Matplotlib axes"),
    ],
)
def test_a_mistake_is_named(changes, message):
    analysis = eastward(*CORNERS)
    survey = replace(analysis.survey, land=Land(shapely.box(0, 0, KM, KM), "a test"))
    with pytest.raises(lda.InputError, match=message):
        plan(replace(analysis, survey=survey), **changes)


def test_a_section_keeps_its_direction_where_an_island_cuts_it():
    analysis = eastward(*CORNERS)
    survey = replace(analysis.survey, land=Land(shapely.box(0, 0, KM, KM), "a test"))
    southward = [(500, 2 * KM), (500, -KM)]
    setting = PlanSetting.of(replace(analysis, survey=survey), AT, section=southward)
    (target,) = setting.targets(1, seed=0)
    transports = target(torch.tensor([1.0, 0.0]).repeat_interleave(len(target.probes)))
    assert float(transports.norm()) == pytest.approx(2 * KM)


def test_a_long_track_is_tried_only_where_a_drifter_could_reach_the_region():
    track = [(-5000 * KM, 0), (40 * KM, 0)]
    setting = PlanSetting.of(eastward(*CORNERS), AT, PERIOD, REGION, along=track)
    assert -150 * KM < setting.candidates(20, seed=0)[:, 0].min() < -10 * KM


def test_a_grid_that_misses_the_eddies_is_warned_of():
    with pytest.warns(lda.InputWarning, match="misses the eddies"):
        plan(eastward(*CORNERS), region=(-2000 * KM, 2000 * KM, -2000 * KM, 2000 * KM))


def test_a_launch_long_after_the_record_is_warned_of():
    with pytest.warns(lda.InputWarning, match="long after"):
        PlanSetting.of(eastward(*CORNERS), "2024-06-01")


@pytest.mark.parametrize("argument", ["region", "within"])
@pytest.mark.parametrize(
    ("box", "message"),
    [
        ((-9.8, 38.7, -9.6, 38.9), "Did you mean -9.8, -9.6, 38.7, 38.9"),
        ((-9.69, -9.71, 38.7, 38.9), "its west before its east"),
        ((-9.7, -12, 38.7, 38.9), "its west before its east"),
    ],
)
def test_a_box_in_the_wrong_order_is_refused(argument, box, message):
    analysis = eastward(*CORNERS, frame=lda.Frame.around(-9.7, 38.8, START))
    with pytest.raises(lda.InputError, match=message):
        PlanSetting.of(analysis, AT, **{argument: box})


def test_a_ships_track_is_the_same_from_every_kind_of_file(tmp_path):
    frame = lda.Frame.around([180.0], [10.0], START)
    # The ship steams at 12 knots across the date line, and then turns back.
    waypoints = pd.DataFrame({"Longitude": [179.7, 179.9, -179.9, 179.9], "Latitude": 10.0})
    waypoints.loc[3, "Latitude"] = 10.01
    expected = frame.project(*waypoints.to_numpy().T).numpy()
    waypoints.to_csv(tmp_path / "waypoints.csv", index=False)
    log = waypoints.assign(time=pd.date_range(START, periods=4, freq="h"))
    log[::-1].to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "line.geojson").write_text(shapely.to_geojson(shapely.LineString(waypoints.values)))
    points = "".join(  # A plotter stamps each point with the time at which it was drawn.
        f'<rtept lon="{lon}" lat="{lat}"><time>2024-04-0{day}T00:00:00Z</time></rtept>'
        for day, (lon, lat) in zip((1, 4, 2, 3), waypoints.values, strict=True)
    )
    (tmp_path / "route.gpx").write_text(f"<gpx><rte>{points}</rte></gpx>")
    for name in "waypoints.csv", "log.csv", "line.geojson", "route.gpx":
        track = track_on_plane(frame, tmp_path / name)
        np.testing.assert_allclose(track.coords, expected, atol=0.01)

    pd.concat([log.assign(id="a"), log.assign(id="b")]).to_csv(tmp_path / "two.csv", index=False)
    with pytest.raises(lda.InputError, match="one ship"):
        track_on_plane(frame, tmp_path / "two.csv")
    (tmp_path / "gap.csv").write_text("lon,lat\n179.7,10\n179.8,\n179.9,10\n")
    with pytest.raises(lda.InputError, match="waypoint 2"):
        track_on_plane(frame, tmp_path / "gap.csv")


@pytest.mark.parametrize("middle", [(179.9, 30.0), (-100.0, 89.9)], ids=["date line", "pole"])
def test_the_command_writes_the_table_and_its_picture(middle, tmp_path, capsys):
    frame = lda.Frame.around(*middle, START)
    eastward(*CORNERS, frame=frame).save(tmp_path / "map.nc")
    ends = column([10 * KM, -5 * KM], [20 * KM, 5 * KM])
    track = np.stack(frame.locate(ends), -1)
    arguments = ["plan", str(tmp_path / "map.nc"), "--drifters", "2", "--at", AT, "--samples", "2"]
    arguments += ["--period", f",{PERIOD[1]}", "--along", ",".join(map(str, track.ravel()))]
    assert main([*arguments, "--out", str(tmp_path / "map.csv")]) == 0
    assert "map.plan.png" in capsys.readouterr().out  # `map.png` is the map's own picture
    assert (tmp_path / "map.plan.png").read_bytes().startswith(b"\x89PNG")

    assert list(pd.read_csv(tmp_path / "map.csv"))[:3] == ["lon", "lat", "expected_gain"]
    sites = open_plan(tmp_path / "map.csv")
    assert sites.lon.between(-180, 180).all()
    assert (sites.time == AT).all()
    positions = shapely.points(frame.project(sites.lon, sites.lat).numpy())
    assert (shapely.distance(shapely.LineString(ends.numpy()), positions) < 20).all()
    assert main([*arguments, "--out", str(tmp_path / "map.nc")]) == 2


def test_the_picture_goes_in_the_users_axes():
    ax = Figure().add_subplot()
    sites = plan(eastward(*CORNERS), 2, ax=ax)
    assert [text.get_text() for text in ax.texts] == ["1", "2"]
    np.testing.assert_allclose([text.get_position() for text in ax.texts], sites[["x", "y"]] / KM)


def test_a_stored_plan_opens_and_a_newer_or_damaged_one_is_refused(tmp_path, request):
    sample = request.config.rootpath / "tests" / "stored" / "plan-1.csv"
    assert open_plan(sample).loc[2, ["lon", "expected_gain"]].tolist() == [-68.25, 0.125]
    changes = {"from a newer": {"format_version": 2}, "row 1 lacks": {"lat": "north"}}
    for message, change in changes.items():
        pd.read_csv(sample).assign(**change).to_csv(tmp_path / "sites.csv", index=False)
        with pytest.raises(lda.InputError, match=message):
            open_plan(tmp_path / "sites.csv")


def test_the_twins_saving_is_that_of_known_curves():
    """Each design's error is exp(-rate × drifters), so the plan's 10 are worth 1 / rate."""
    rates = dict(zip(launch_twins.BASELINES, [0.04, 0.08, 0.125], strict=True))
    rows = [("none", 0, 1.0), ("planned", 10, math.exp(-1))]
    rows += [(name, n, math.exp(-rate * n)) for name, rate in rates.items() for n in (10, 14, 20)]
    twin = pd.DataFrame(rows, columns=["design", "drifters", "error"])
    scores = pd.concat(twin.assign(seed=seed, error=twin.error * (1 + seed)) for seed in range(3))
    savings = launch_twins.savings(scores, resamplings=5)
    np.testing.assert_allclose(savings.saving, [0.6, 0.2, -0.25])
    np.testing.assert_allclose(savings["standard error"], 0, atol=1e-9)  # as the twins are paired


def test_a_small_twin_runs_and_launches_lower_its_error(tmp_path):
    day = 24 * HOUR
    set_up = launch_twins.SetUp(150 * KM, 2, day / 2, day, planned=3, counts=(3,), samples=2)
    scores = launch_twins.run(launch_twins.OwnPrior(), set_up, range(1), tmp_path / "scores.csv")
    errors = scores.set_index("design").error
    assert len(errors) == 5
    assert errors["planned"] < errors["none"]

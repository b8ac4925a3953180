"""The manual's examples run, and its links lead somewhere."""

import doctest
import inspect
import re
import time
from functools import cached_property, wraps
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
import yaml
from matplotlib.figure import Figure

import torchlda as lda
from site_examples import FENCE, TUTORIALS, blocks_of, commands_of, run_tutorial, tensorboard_data
from site_interface import command_parsers
from tests.io.instruments import lluv
from torchlda.analysis import assimilation
from torchlda.cli import main, validation
from torchlda.products.drift.paths import EDITED
from torchlda.products.synthetic import SyntheticSea
from torchlda.stored.priors import prior_as_text

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.rglob("*.md"))]
GUIDES = [page for page in PAGES if page not in TUTORIALS]
EXTENDING = DOCS / "extending.md"  # Its config needs its classes: see test_docs_extending.py.
LARGEST_PICTURE = 150_000  # bytes

# Overrides that make a guide's config quick, for each class of experiment.
SMALL = {
    "TwinExperiment": ["steps=150", "figures=[]", "pictures=0"],
    "EnsembleExperiment": [
        "models.coarse.model.shape=4",
        "models.coarse.data={flow: truth, duration: 4, interval: 0.1, runs: 2}",
        "models.coarse.epochs=1",
        "models.coarse.batches=1",
        "flow.basis.kmax=2",
        "filter.members=8",
        "steps=2",
        "figures=[]",
        "pictures=0",
    ],
    "ForecastExperiment": [
        "flow={class: QuasiGeostrophicFlow, points: 16, size: 40, spin_up: 0}",
        "models.linear.data={flow: truth, duration: 30, interval: 0.5, kmax: 2}",
        "models.hybrid.data={flow: truth, duration: 30, interval: 0.5, kmax: 2}",
        "models.hybrid.epochs=1",
        "models.hybrid.batches=1",
        "models.hybrid.horizon=2",
        "filter.members=8",
        "steps=8",
        "burn_in=2",
        "every=2",
        "leads=1",
        "pictures=0",
    ],
}
# Flags that make a guide's command quick. The first map, and any that names a coast, get none.
SMALL_COMMAND = {
    "assimilate": ["--coast", "none", "--step", "2"],
    "validate": ["--coast", "none"],
    "drift": ["--members", "10", "--hours", "3"],
    "plan": ["--samples", "2"],
    "diagnose": ["--samples", "20"],
}
NUMBER = re.compile(r"\d+(?:\.\d+)?")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks_in(language, pages):
    return [block for page in pages for block in blocks_of(page) if block.language == language]


def prose_of(page):
    """Return the text of `page` outside its fenced blocks."""
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_tensorboard_has_the_sweep(address):
    """Wait until TensorBoard has read the logs, which it does in the background."""
    deadline = time.monotonic() + 60
    while True:
        tags_by_run = tensorboard_data(address, "plugin/scalars/tags")
        if sum("so_far/rmse" in tags for tags in tags_by_run.values()) == 6:
            return
        assert time.monotonic() < deadline, f"TensorBoard shows only {tags_by_run}."
        time.sleep(0.2)


def assert_same_output(printed, shown):
    """The words must be the same. The numbers may differ a little, as they do between computers."""
    advice = f"scripts/site_tutorials.py updates the page. What was printed:\n{printed}"
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), advice
    printed_numbers = [float(number) for number in NUMBER.findall(printed)]
    shown_numbers = [float(number) for number in NUMBER.findall(shown)]
    assert printed_numbers == pytest.approx(shown_numbers, rel=0.1, abs=0.015), advice


def fingerprint(survey):
    """Return the numbers of a survey's observations, land, background and wind, as a key."""
    probes = survey.observations.probes
    tensors = [survey.observations.values, probes.position, probes.time, survey.observations.wind]
    grids = survey.background, survey.wind
    tensors += [None if grid is None else grid(probes) for grid in grids]
    land = None if survey.land is None else survey.land.shape.wkb
    return land, *(None if tensor is None else tensor.numpy().tobytes() for tensor in tensors)


@pytest.fixture
def fitted_once(monkeypatch):
    """Let the commands that map the same tracks share one fit, since it would be the same."""
    fit_prior = assimilation.fit_prior
    priors = {}

    def remembered(survey, settings, *others, **options):
        key = fingerprint(survey), settings
        if key not in priors:
            priors[key] = fit_prior(survey, settings, *others, **options)
        return priors[key]

    monkeypatch.setattr(assimilation, "fit_prior", remembered)


@pytest.fixture
def solved_once(monkeypatch):
    """Let the commands that krige with the same survey, prior and settings share one posterior."""
    solve = lda.Analysis.posterior.func
    posteriors = {}

    def remembered(analysis):
        if analysis.method is not None:
            return solve(analysis)
        area = analysis.domain.box.numpy().tobytes()
        key = fingerprint(analysis.survey), area, prior_as_text(analysis.prior), analysis.settings
        if key not in posteriors:
            posteriors[key] = solve(analysis)
        return posteriors[key]

    posterior = cached_property(remembered)
    posterior.__set_name__(lda.Analysis, "posterior")
    monkeypatch.setattr(lda.Analysis, "posterior", posterior)


@pytest.fixture
def sketchy_maps(rough_maps, light_calibration, monkeypatch):
    """Make maps as cheap as they can be, for examples that need only run."""
    defaults = lda.MapSettings.__init__.__kwdefaults__
    monkeypatch.setitem(defaults, "variance_points", 100)
    monkeypatch.setitem(defaults, "most_neighbours", defaults["least_neighbours"])
    monkeypatch.setattr("torchlda.analysis.resolution.PATCHES", 2)
    monkeypatch.setattr("torchlda.analysis.gridding.grid.FEWEST_POINTS", 24)
    monkeypatch.setattr("torchlda.analysis.gridding.spectrum.PATCHES", 1)
    monkeypatch.setattr("torchlda.products.gaussian_process.ITERATIONS", 5)
    monkeypatch.setattr("torchlda.priors.local.surroundings.SPACINGS", 48)
    monkeypatch.setattr("torchlda.priors.random_waves.WAVES_PER_PART", 16)


@pytest.fixture
def lighter_maps(monkeypatch):
    """Spare the work that changes a tutorial's numbers by far less than they may differ.

    The map's own fit is whole, since its grid and the random paths of a drift depend on that.
    """
    defaults = lda.MapSettings.__init__.__kwdefaults__
    monkeypatch.setitem(defaults, "variance_points", 2000)
    monkeypatch.setattr("torchlda.kriging.posterior.CHECKS", 4)
    monkeypatch.setattr("torchlda.products.gaussian_process.ITERATIONS", 80)
    # No tutorial shows the numbers of a launch plan.
    monkeypatch.setitem(inspect.unwrap(lda.plan_launches).__kwdefaults__, "samples", 2)
    monkeypatch.setattr("torchlda.products.planning.planner.CANDIDATES", 16)
    monkeypatch.setattr("torchlda.products.planning.planner.JUDGING_FLOWS", 2)
    monkeypatch.setattr("torchlda.products.planning.futures.MOVIE_SIZE", 2000)
    validate_command = validation.validate_command

    @wraps(validate_command)
    def with_a_shorter_fit(options):
        with (
            patch.dict(defaults, fit_iterations=60, vary=False, least_neighbours=80),
            patch.dict(defaults, most_neighbours=160),
            patch("torchlda.analysis.calibration.MOST_PATCHES", 40),
        ):
            validate_command(options)

    monkeypatch.setattr(validation, "validate_command", with_a_shorter_fit)


@pytest.mark.whole_pictures
@pytest.mark.usefixtures("fitted_once", "solved_once", "lighter_maps")
@pytest.mark.parametrize("page", TUTORIALS, ids=name_of)
def test_a_tutorial_runs_as_written_and_gives_what_it_shows(page, capsys):
    outputs = run_tutorial(page, assert_tensorboard_has_the_sweep)
    assert outputs
    assert EDITED not in capsys.readouterr().err
    for block, printed in outputs.items():
        assert_same_output(printed, block.code)
    for picture in re.findall(r"\]\(pictures/([^)]+)\)", prose_of(page)):
        assert (page.parent / "pictures" / picture).stat().st_size < LARGEST_PICTURE
        is_screenshot = picture == "tensorboard.png"
        assert is_screenshot or list(Path().rglob(picture)), f"{picture} was not drawn."


def test_the_network_tutorial_shows_a_better_filter():
    """The test above ties these numbers to a real run."""
    page = (DOCS / "tutorials" / "network.md").read_text(encoding="utf-8")
    rmse = dict(re.findall(r"^(\w[\w ]*?) +RMSE ([\d.]+)", page, re.MULTILINE))
    assert float(rmse["with your network"]) < 0.75 * float(rmse["linear model"])


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_block_is_in_a_language_that_is_tested(page):
    assert {block.language for block in blocks_of(page)} <= {"python", "sh", "yaml", "text"}
    assert "```" not in prose_of(page)


@pytest.mark.usefixtures("sketchy_maps")
@pytest.mark.parametrize("page", [x for x in GUIDES if blocks_in("python", [x])], ids=name_of)
def test_a_guides_python_runs_in_order(page, monkeypatch):
    monkeypatch.setitem(inspect.unwrap(lda.tempered_smc).__kwdefaults__, "particles", 200)
    monkeypatch.setitem(inspect.unwrap(lda.tempered_smc).__kwdefaults__, "moves", 3)
    SyntheticSea.make(5, 12).fixes.to_csv("tracks.csv", index=False)
    variables = {"__name__": "example"}
    for block in blocks_in("python", [page]):
        exec(block.code, variables)


@pytest.mark.filterwarnings("ignore::torchlda.FilterWarning")
def test_the_guides_configs_run():
    setting_counts = []
    for block in blocks_in("yaml", [page for page in GUIDES if page != EXTENDING]):
        Path("mine.yaml").write_text(block.code, encoding="utf-8")
        content = yaml.safe_load(block.code)
        if "format_version" in content:  # It is a map's prior, and not a config.
            lda.load_prior("mine.yaml")
            continue
        overrides = SMALL[content.get("class", "TwinExperiment")]
        setting_counts.append(len(lda.run_experiment("mine.yaml", overrides).rows))
    assert setting_counts == [20, 4, 1, 2]


def torchlda_commands():
    """Return the arguments of each different `torchlda` command in the guides, in order."""
    commands = []
    for block in blocks_in("sh", GUIDES):
        for words in commands_of(block):
            if "torchlda" in words:  # A launcher such as srun may come first.
                commands.append(tuple(words[words.index("torchlda") + 1 :]))
            elif words[0] not in ("pip", "tensorboard"):
                assert (ROOT / words[0]).is_file(), f"Nothing tests the command {words}."
    return list(dict.fromkeys(commands))


def write_other_sources(lon, lat, time):
    """Write the radials, the background, the wind and the coast that the guides' commands name."""
    random = np.random.default_rng(0)
    cells = {"LOND": lon + random.uniform(-0.1, 0.1, 12), "LATD": lat, "VFLG": 0}
    cells |= {"VELO": random.normal(0, 20, 12), "HEAD": np.linspace(100, 250, 12)}
    header = {"TimeStamp": f"{time:%Y %m %d  %H %M %S}", "Origin": f"{lat - 0.2} {lon}"}
    Path("radials").mkdir()
    Path("radials/site.ruv").write_text(lluv(pd.DataFrame(cells), **header))

    Path("era5").mkdir()
    axes = {"time": time + pd.to_timedelta([-4, 0, 4], "h")}
    axes |= {"lat": lat + np.linspace(-2, 2, 9), "lon": lon + np.linspace(-3, 3, 9)}
    for path, names, speed in ("model.nc", ["uo", "vo"], 0.2), ("era5/day.nc", ["u10", "v10"], 5):
        values = random.normal(0, speed, (2, 3, 9, 9))
        fields = [(list(axes), each, {"units": "m/s"}) for each in values]
        xr.Dataset(dict(zip(names, fields, strict=True)), axes).to_netcdf(path)

    pier = shapely.box(lon, lat, lon + 0.001, lat + 0.001)
    Path("harbour.geojson").write_text(shapely.to_geojson(pier))


@pytest.mark.usefixtures("fitted_once", "solved_once", "sketchy_maps")
def test_the_guides_commands_run(monkeypatch):
    """Those that `run` an experiment are in test_docs_runs.py."""
    monkeypatch.setitem(lda.MapSettings.__init__.__kwdefaults__, "vary", False)
    monkeypatch.setattr("torchlda.products.replay.MOST_DRIFTERS", 1)
    monkeypatch.setattr("torchlda.products.drift.request.FEWEST_STEPS", 4)
    monkeypatch.setattr("torchlda.plots.saving.DOTS_PER_INCH", 20)
    fixes = SyntheticSea.make(10, 7, lon=-68.5, lat=48.7).fixes
    fixes.time += pd.Timestamp("2020-09-12") - fixes.time.min()
    Path("tracks").mkdir()
    for path in "tracks.csv", "tracks/all.csv":
        fixes.to_csv(path, index=False)
    write_other_sources(lon=-68.5, lat=48.7, time=pd.Timestamp("2020-09-12 03:00"))

    commands = [arguments for arguments in torchlda_commands() if arguments[0] != "run"]
    first_map = next(arguments for arguments in commands if arguments[0] == "assimilate")
    for arguments in commands:
        has_coast = arguments == first_map or "--coast" in arguments
        flags = [] if has_coast else SMALL_COMMAND.get(arguments[0], [])
        assert main([*arguments, *flags]) == 0, arguments
        if arguments == first_map:  # The pictures of the later maps would be much the same.
            monkeypatch.setattr("torchlda.plots.currents.plot_currents", lambda *_: Figure((1, 1)))
    assert Path("paths.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose_of(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / (file or page.name)
        assert target.exists(), link
        if anchor:
            assert anchor in anchors_of(target), link


def test_the_example_of_a_type_alias_runs():
    """An alias has no `__doc__`, so pytest does not collect its example."""
    source = (ROOT / "torchlda" / "core" / "layout.py").read_text(encoding="utf-8")
    docstring = re.search(r'^Values = .*?"""(.*?)"""', source, re.DOTALL | re.MULTILINE)[1]
    example = doctest.DocTestParser().get_doctest(docstring, {}, "Values", None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed


def test_the_reference_lists_every_public_name_and_command():
    first_cells = re.findall(r"^\|([^|]+)", prose_of(DOCS / "reference.md"), re.MULTILINE)
    listed = re.findall(r"`([^`]+)`", "".join(first_cells))
    commands = [f"torchlda {name}" for name in command_parsers()]
    assert sorted(listed) == sorted([*lda.__all__, *commands])

"""The page as its reader meets it, in one session of headless Chromium."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_rgb
from selenium.webdriver import ActionChains, Keys

import torchlda as lda
from tests.products.view import seas
from tests.products.view.browser import Browser, numbers_in, programs
from torchlda.cli import main

STORED = Path(__file__).parents[2] / "stored"
STD_TOLERANCE = 0.0101  # The page says 1 %, which is 0.01 in the logarithm.
LAND, SITE, CLOCKWISE = (
    np.rint(255 * np.array(to_rgb(x))) for x in ("#ddd3bd", "#ffb300", "#1458b8")
)


@pytest.fixture(scope="module")
def session():
    if programs() is None:
        if os.environ.get("TORCHLDA_REQUIRE_BROWSER"):
            pytest.fail("Chromium and chromedriver are missing. scripts/browser.sh installs them.")
        pytest.skip("Chromium and chromedriver are not installed")
    browser = Browser()
    yield browser
    browser.driver.quit()


@pytest.fixture
def browser(session):
    """Whatever a test does, the console must stay empty, and only the page may be asked for."""
    yield session
    assert session.complaints() == []
    assert [url for url in session.requests() if url != session.driver.current_url] == []


@pytest.fixture(scope="module")
def date_line(tmp_path_factory):
    """Return a map across 180°, and its page from the command."""
    folder = tmp_path_factory.mktemp("date_line")
    lda.save_map(seas.map_of(seas.date_line()), folder / "map.nc")
    assert main(["view", str(folder / "map.nc"), "--out", str(folder / "page.html")]) == 0
    return xr.load_dataset(folder / "map.nc", decode_timedelta=False), folder / "page.html"


def show(browser, folder, currents, **options):
    lda.view(currents, **options).save(folder / "page.html")
    browser.open(folder / "page.html")


def pixel_of(browser, currents, x, y):
    """Return where a place is on the canvas, if the map is centred there and true to shape."""
    ys, xs = (currents[axis].values for axis in currents.u.dims[1:])
    aspect = 1 / np.cos(np.radians(ys.mean())) if "lon" in currents.dims else 1
    width, height = browser.size("#map")
    scale = min(width / np.ptp(xs), height / np.ptp(ys) / aspect)
    left = width / 2 + scale * (x - xs[[0, -1]].mean())
    return left, height / 2 - scale * aspect * (y - ys[[0, -1]].mean())


def click_at(browser, currents, x, y):
    from_middle = np.subtract(pixel_of(browser, currents, x, y), np.divide(browser.size("#map"), 2))
    browser.click("#map", *np.rint(from_middle))


def click_on(browser, currents, row, column):
    """Click on a point of the grid, and return the map there at the page's time."""
    _, rows, columns = currents.u.dims
    point = currents.isel({rows: row, columns: column})
    click_at(browser, currents, float(point[columns]), float(point[rows]))
    return point.sel(time=date_shown(browser))


def date_shown(browser):
    return pd.Timestamp(browser.text("#date").removesuffix(" UTC"))


def place_shown(browser):
    lat, north, lon, east = re.match(r"(.*)°(\w?), (.*)°(\w?)", browser.text("#place")).groups()
    return float(lon) * (-1 if east == "W" else 1), float(lat) * (-1 if north == "S" else 1)


def assert_velocity_is_shown(browser, point, labels=("eastward", "northward")):
    """The tolerance is the one that the page states."""
    (tolerance,) = numbers_in(browser.text("#about summary"))
    assert tolerance <= 0.005
    values = browser.values()
    for label, name in zip(labels, "uv", strict=True):
        mean, std = values[label]
        true_std = float(point[f"{name}_std"])
        assert mean == pytest.approx(float(point[name]), abs=1.001 * tolerance)
        assert std == pytest.approx(true_std, abs=STD_TOLERANCE * true_std + tolerance)


def assert_quantity_is_shown(browser, point, name, sheet):
    """Return the factor from the page's units to the file's."""
    notes = browser.find("#notes").get_property("textContent").partition(sheet)[2]
    tolerance, power = re.search(rf"([\d.]+) ×10(\S+) s⁻¹ for {name}", notes).groups()
    unit = 10.0 ** int(power.translate(str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")))
    assert f"10{power} s⁻¹" in browser.text("#layer-about")
    mean, std, *_ = browser.values()[name]
    true_std = float(point[f"{name}_std"]) / unit
    assert mean == pytest.approx(float(point[name]) / unit, abs=1.001 * float(tolerance))
    assert std == pytest.approx(true_std, abs=STD_TOLERANCE * true_std + float(tolerance))
    return unit, float(tolerance)


def test_the_slider_and_a_click_give_the_maps_values_on_both_sides_of_the_date_line(
    browser, date_line
):
    currents, page = date_line
    browser.open(page)
    browser.click("#time", right=-100)
    earlier = date_shown(browser)
    for column, side in (5, 1), (-9, -1):
        point = click_on(browser, currents, 40, column)
        lon, lat = place_shown(browser)
        assert np.sign(lon) == side
        assert (lon % 360, lat) == pytest.approx((float(point.lon), float(point.lat)), abs=1e-4)
        assert_velocity_is_shown(browser, point)
    assert browser.text("#banner") == ""

    browser.press("#time", Keys.END)
    assert earlier < date_shown(browser) == currents.time.values[-1]
    assert browser.text("#banner") == "Forecast"
    point = currents.isel(time=-1, lat=40, lon=-9)
    assert_velocity_is_shown(browser, point)
    browser.choose("#layer", "Vorticity")
    assert_quantity_is_shown(browser, point, "vorticity", "The map")

    west, east, south, north = seas.ISLAND
    for lon in 0.8 * west + 0.2 * east, 0.2 * west + 0.8 * east:
        on_island = pixel_of(browser, currents, lon, 0.7 * south + 0.3 * north)
        assert (browser.pixels("ink", *on_island)[:, :3] == LAND).all(1).any()


def test_a_hostile_name_stays_text(browser, date_line):
    currents, page = date_line
    browser.open(page)
    browser.choose("#drifter", seas.HOSTILE)
    browser.choose("#drifter", "$script")
    browser.press("#time", Keys.HOME, *[Keys.RIGHT] * 3)
    fixes = seas.around(180, -17, [seas.HOSTILE])[2:4]  # on either side of that time
    click_at(browser, currents, (fixes.lon % 360).mean(), fixes.lat.mean())
    assert browser.text("#tip") == seas.HOSTILE
    assert browser.driver.execute_script("return document.querySelector('b')") is None


def test_the_keyboard_alone_works_the_page(browser, date_line):
    currents, page = date_line
    browser.open(page)
    browser.driver.execute_script(
        "window.reached = []; addEventListener('focusin', ({ target }) => reached.push(target.id))"
    )
    browser.press("#map", *[Keys.TAB] * 12)
    assert browser.find("#map").get_property("tabIndex") == 0
    reached = browser.driver.execute_script("return reached")
    assert {"zoom-in", "play", "time", "layer", "drifter", "go-to"} <= set(reached)

    start = currents.isel(lat=30, lon=50)
    browser.press("#go-to", f"{float(start.lon) - 360:.4f},{float(start.lat):.4f}", Keys.ENTER)
    browser.choose("#layer", "Speed")
    browser.press("#time", Keys.HOME)
    browser.press("#map", "+..", Keys.UP, Keys.UP, Keys.LEFT)
    assert_velocity_is_shown(browser, currents.isel(time=2, lat=32, lon=49))
    # The key 0 undoes the zoom, so the grid is where it was.
    browser.press("#map", "0")
    assert_velocity_is_shown(browser, click_on(browser, currents, 50, 10))


def test_dragging_pans_and_the_page_fits_a_phone(browser, date_line):
    currents, page = date_line
    browser.open(page, width=360, height=640, is_phone=True)
    assert browser.driver.execute_script("return document.documentElement.scrollWidth") == 360
    for selector in "#map", "#time", "#layer", "#chart canvas":
        assert 200 < browser.size(selector)[0] < 360

    lon = currents.lon.values
    pixels = pixel_of(browser, currents, lon[30], 0)[0] - pixel_of(browser, currents, lon[10], 0)[0]
    actions = ActionChains(browser.driver, duration=0)
    actions.drag_and_drop_by_offset(browser.find("#map"), round(pixels), 0).perform()
    click_on(browser, currents, 40, 30)
    assert place_shown(browser)[0] % 360 == pytest.approx(lon[10], abs=1e-4)


def test_poorly_known_water_is_pale_and_stippled(browser, tmp_path):
    currents = seas.map_of(seas.plain()).isel(time=[0, 1])
    ones = xr.ones_like(currents.u)
    std = float(currents.prior_std) * ones.where(currents.x > currents.x.mean(), 0.1)
    currents = currents.assign(u=(ones / 2).assign_attrs(units="m s-1"), v=0 * ones)
    show(browser, tmp_path, currents.assign(u_std=std, v_std=std))
    known, unknown = (
        browser.pixels("field", *pixel_of(browser, currents, x, float(currents.y[30])), side=12)
        for x in currents.x.values[[10, -10]]
    )
    assert len(np.unique(known, axis=0)) == 1
    assert len(np.unique(unknown, axis=0)) == 2
    assert np.median(unknown[:, :3].sum(1)) > known[0, :3].sum() + 200

    point = click_on(browser, currents.assign(u_std=std, v_std=std), 30, -10)
    assert "say little" in browser.text("#verdict")
    assert numbers_in(browser.text("#place")) == pytest.approx(
        [point.x.item(), point.y.item()], abs=1
    )
    assert_velocity_is_shown(browser, point, labels=("along x", "along y"))


def test_an_eastward_drift_goes_round_the_pole(browser, tmp_path):
    currents = seas.map_of(seas.pole())
    ones = xr.ones_like(currents.u).assign_attrs(units="m s-1")
    eastward = currents.assign(u=ones, v=0 * ones, u_std=ones / 99, v_std=ones / 99)
    show(browser, tmp_path, eastward)
    assert "2 floes" in browser.text("header")
    # On the diagonal from the pole, the arrows must lie along the other diagonal.
    side = 60
    x, y = (2.5e3 * np.sign(float(currents[axis].mean())) for axis in "xy")
    ink = browser.pixels("flow", *pixel_of(browser, currents, x, y), side)[:, 3].reshape(side, side)
    down, right = np.gradient(ink.astype(float))
    across = np.angle(((right - 1j * down) ** 2).sum()) / 2  # the direction in which ink changes
    assert abs(np.cos(across - np.arctan2(y, x))) > np.cos(np.radians(15))

    point = click_on(browser, currents, 20, 45)
    assert place_shown(browser) == pytest.approx((point.lon.item(), point.lat.item()), abs=1e-3)
    browser.press("#go-to", "0, 90", Keys.ENTER)
    assert place_shown(browser)[1] == pytest.approx(90, abs=0.002)


def test_particles_move_and_a_map_of_format_1_opens_in_a_notebook(browser, tmp_path):
    with lda.open_map(STORED / "map-1.nc") as currents:
        point = currents.isel(time=0, lat=1, lon=3).load()
        cell = lda.view(currents)._repr_html_()
    notebook = tmp_path / "notebook.html"
    notebook.write_text(f'<meta charset="utf-8"><link rel="icon" href="data:,">{cell}', "utf-8")
    browser.opened = None
    browser.driver.get(notebook.as_uri())
    browser.driver.switch_to.frame(0)
    browser.wait()
    browser.press("#time", Keys.HOME)
    browser.press("#go-to", f"{float(point.lon):.2f} {float(point.lat):.3f}", Keys.ENTER)
    assert_velocity_is_shown(browser, point)

    browser.choose("#motion", "moving particles")
    assert browser.is_moving("flow")
    browser.choose("#motion", "arrows")
    assert not browser.is_moving("flow")
    browser.driver.switch_to.default_content()


def test_diagnostics_a_drift_and_a_plan_are_shown(browser, tmp_path):
    currents = seas.map_of(seas.date_line())
    times = currents.time.values
    kinematics = seas.strain_on(currents.isel(time=[3, 4]))
    eddy = seas.eddy_on(currents.isel(time=[3]), -179.95, -17.0, radius=2e3)
    paths = seas.paths_across(times[-1], hours=2)
    plan = pd.DataFrame({"lon": [-179.94], "lat": [-17.06], "gain": [0.1234], "by": ["<b>ship"]})
    show(browser, tmp_path, currents, diagnostics=[kinematics, eddy], drift=paths, plan=plan)

    assert browser.text("#sites").split()[-5:] == ["1", "-179.94", "-17.06", "0.1234", "<b>ship"]
    at_site = browser.pixels("ink", *pixel_of(browser, currents, 180.06, -17.06), side=12)
    assert (at_site[:, :3] == SITE).all(1).mean() > 0.3
    browser.press("#time", Keys.END)
    assert date_shown(browser) == pd.Timestamp(times[-1]) + pd.Timedelta(hours=2)
    assert browser.text("#drift-about") == "2 h after its start, with its 50% and 90% regions"
    assert "runs only" in browser.text("#banner")

    browser.choose("#layer", "Strain")
    assert date_shown(browser) == times[4]
    assert f"The eddies are of {pd.Timestamp(times[3]):%Y-%m-%d %H:%M}" in browser.text("#banner")
    browser.press("#time", Keys.LEFT)
    assert browser.text("#banner") == ""
    point = click_on(browser, currents, 45, 20)
    point = kinematics.sel(time=point.time, lat=point.lat, lon=point.lon)
    unit, tolerance = assert_quantity_is_shown(browser, point, "strain", "Kinematics")
    interval = [float(point.strain_low) / unit, float(point.strain_high) / unit]
    assert browser.values()["90 % interval"] == pytest.approx(interval, abs=1.001 * tolerance)
    north_of_eddy = pixel_of(browser, currents, 180.05, -17.0 + 2e3 / 111e3)
    assert (browser.pixels("ink", *north_of_eddy, side=4)[:, :3] == CLOCKWISE).all(1).any()


def test_the_page_may_not_fetch(session, tmp_path):
    """Its policy refuses even a file beside it."""
    (tmp_path / "beside.js").write_text("window.hasRun = true;", "utf-8")
    show(session, tmp_path, STORED / "polar-map-1.nc")
    assert session.complaints() == []
    assert not session.driver.execute_async_script(
        "const script = document.createElement('script');"
        "script.onload = script.onerror = () => arguments[0](window.hasRun);"
        "script.src = 'beside.js';"
        "document.body.append(script);"
    )
    assert "Content Security Policy" in session.complaints()[0]

"""The built-in shoreline against places from an atlas, and users' coasts against known shapes."""

import gzip
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapefile
import shapely
import xarray as xr

from torchlda.core.errors import InputError, InputWarning
from torchlda.geo.frame import Frame
from torchlda.geo.plane import Flat, Mercator, Polar
from torchlda.io.coasts import land_around

pytestmark = pytest.mark.filterwarnings("error::torchlda.core.errors.InputWarning")
EPOCH = pd.Timestamp("2024-05-01")


class Area:
    """A square around a place, or around the pole of a polar plane."""

    def __init__(self, lon, lat, reach=60e3, kind=Mercator):
        self.plane = kind(lon, lat)
        middle = self.project([(lon, lat)])[0] if kind is Mercator else np.zeros(2)
        self.box = np.array([middle - reach, middle + reach])

    def project(self, places):
        return self.plane.project(*np.array(places, float).T)

    def land(self, coast=None, visited=None):
        visited = None if visited is None else self.project(visited)
        return land_around(Frame(self.plane, EPOCH), self.box, coast, visited)

    def covers(self, land, places):
        return land.covers(*self.project(places).T)


ATLAS = {
    "Superior and Isle Royale": (Area(-88, 47.5, 3e5), [(-88.85, 48), (-89, 46.3)], [(-87, 47.6)]),
    "Arousa and its island": (
        Area(-8.9, 42.5),
        [(-8.868, 42.562), (-9.011, 42.477)],
        [(-8.92, 42.54)],
    ),
    "Wrangel Island": (
        Area(180, 71, 2e5),
        [(179.5, 71.2), (180, 71.2), (-179, 71.2)],
        [(180, 70.3)],
    ),
    "the Arctic": (Area(30, 85, 15e5, Polar), [(-40, 80), (17, 79)], [(0, 90), (0, 79), (180, 80)]),
    "Antarctica with its ice shelves": (
        Area(0, -82, 25e5, Polar),
        [(0, -90), (180, -80), (0, -80), (-1, -85), (90, -75)],
        [(180, -76), (-40, -72)],
    ),
    "the globe": (Area(100, 0, 25e6), [(20, 0), (-100, 40), (135, -25)], [(-30, 0), (51, 42)]),
}


@pytest.mark.parametrize(("area", "ashore", "afloat"), ATLAS.values(), ids=ATLAS)
def test_the_built_in_shoreline_agrees_with_an_atlas(area, ashore, afloat):
    land = area.land()
    assert area.covers(land, ashore).all()
    assert not area.covers(land, afloat).any()
    assert land.shape.is_valid
    assert "GSHHG" in land.source


def test_the_open_ocean_and_a_plain_plane_have_no_land():
    assert Area(-40, 35).land().shape.is_empty
    assert Area(10, 50, kind=Flat).land().shape.is_empty


def test_the_land_does_not_depend_on_the_window():
    small = Area(-8.9, 42.5, 2e4)
    large = Area(-8.9, 42.5, 1e5).land().shape.intersection(shapely.box(*small.box.ravel()))
    difference = small.land().shape.symmetric_difference(large)
    assert difference.area < 1e-3 * large.area


def test_the_shoreline_matches_a_models_land_in_the_ria_de_arousa(shared_data):
    path = shared_data / "fields" / "arousa_model.nc"
    with xr.open_dataset(path) as model:
        is_land = model.u.isnull().all("time").values.ravel()
        places = np.stack(np.meshgrid(model.lon, model.lat), -1).reshape(-1, 2)
    area = Area(-8.9, 42.5)
    assert np.mean(area.covers(area.land(), places) == is_land) > 0.95
    assert np.mean(area.covers(area.land(path), places) == is_land) > 0.99


# An island with a lagoon, in the open Atlantic, and places that tell whether it was read rightly.
OCEAN = Area(-40, 35)
ISLAND = shapely.box(-40.2, 34.9, -39.8, 35.2).difference(shapely.box(-40.05, 35, -39.95, 35.1))
ASHORE = [(-40.19, 34.91), (-39.81, 35.19), (-40.06, 35.05)]
AFLOAT = [(-40, 35.05), (-40.21, 35), (-40, 34.89), (-40, 35.21), (-39.79, 35), (-40.55, 35.45)]
RINGS = [list(ring.coords) for ring in shapely.get_rings(ISLAND)]
UTM = pyproj.CRS("EPSG:32624")
TO_UTM = pyproj.Transformer.from_crs(4326, UTM, always_xy=True)
UTM_RINGS = [list(TO_UTM.itransform(ring)) for ring in RINGS]


def assert_is_the_island(land):
    assert OCEAN.covers(land, ASHORE).all()
    assert not OCEAN.covers(land, AFLOAT).any()
    expected = shapely.transform(ISLAND, OCEAN.project)
    assert land.shape.area == pytest.approx(expected.area, rel=0.03)


def write_json(path, document):
    path.write_text(json.dumps(document))
    return path


def write_shapefile(path, rings, crs=None, kind="poly"):
    with shapefile.Writer(str(path)) as writer:
        writer.field("name")
        writer.null()
        writer.record("nothing")
        getattr(writer, kind)(rings)
        writer.record("island")
    if crs:
        path.with_suffix(".prj").write_text(pyproj.CRS(crs).to_wkt("WKT1_ESRI"))
    return path


def collection(kind, coordinates):
    geometries = [None, {"type": kind, "coordinates": coordinates}]
    features = [{"type": "Feature", "properties": None, "geometry": each} for each in geometries]
    return {"type": "FeatureCollection", "features": features}


GEOJSON = {
    "features": collection("Polygon", RINGS),
    "a bare geometry": {"type": "MultiPolygon", "coordinates": [RINGS]},
    "rings that run backward": collection("Polygon", [ring[::-1] for ring in RINGS]),
    "heights": collection("Polygon", [[(*point, 3) for point in ring] for ring in RINGS]),
    "from 0 to 360": collection("Polygon", [[(x + 360, y) for x, y in ring] for ring in RINGS]),
    "lines that join": collection("MultiLineString", [RINGS[0][:3], RINGS[1], RINGS[0][:1:-1]]),
    "a named projection": collection("Polygon", UTM_RINGS)
    | {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32624"}}},
}


@pytest.mark.parametrize("document", GEOJSON.values(), ids=GEOJSON)
def test_geojson(document, tmp_path):
    assert_is_the_island(OCEAN.land(write_json(tmp_path / "coast.json", document), AFLOAT))


SHAPEFILES = {
    "no projection": (RINGS, None, "poly"),
    "degrees": (RINGS, 4326, "poly"),
    "metres": (UTM_RINGS, UTM, "poly"),
    "rings that run backward": ([ring[::-1] for ring in RINGS], 4326, "poly"),
    "closed lines": (RINGS, 4326, "line"),
    "heights": ([[(*point, 3) for point in ring] for ring in RINGS], 4326, "polyz"),
}


@pytest.mark.parametrize("content", SHAPEFILES.values(), ids=SHAPEFILES)
def test_shapefiles(content, tmp_path):
    assert_is_the_island(OCEAN.land(write_shapefile(tmp_path / "coast.shp", *content)))


def test_a_coast_can_be_packed_or_in_a_folder_or_in_memory(tmp_path):
    folder = tmp_path / "download"
    write_shapefile(folder / "coast.shp", UTM_RINGS, UTM)
    with zipfile.ZipFile(tmp_path / "coast.zip", "w") as archive:
        for path in folder.iterdir():
            archive.write(path, f"data/{path.name.upper()}")
        archive.writestr("__MACOSX/data/._COAST.SHP", "")
    (tmp_path / "coast.gz").write_bytes(gzip.compress(shapely.to_geojson(ISLAND).encode()))
    for coast in (
        folder,
        folder / "coast.dbf",
        tmp_path / "coast.zip",
        tmp_path / "coast.gz",
        ISLAND,
    ):
        assert_is_the_island(OCEAN.land(coast))


def test_polygons_that_hold_the_drifters_are_the_water():
    sea = shapely.box(-40.4, 34.7, -39.6, 35.4).difference(ISLAND)
    with pytest.warns(InputWarning, match="polygons are the water"):
        assert_is_the_island(OCEAN.land(sea, AFLOAT))


def test_a_coast_that_strands_many_drifters_is_doubted():
    with pytest.warns(InputWarning, match="33% of the observations on land"):
        OCEAN.land(ISLAND, AFLOAT + ASHORE)


def uncut_box(near):
    """An island whose level sides jump from the longitude `near` to its negative."""
    side = [179.8, near, -near, -179.8]
    return shapely.Polygon([(x, -0.1) for x in side] + [(x, 0.1) for x in side[::-1]])


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(179.8, -0.1, 180, 0.1) | shapely.box(-180, -0.1, -179.8, 0.1),
        shapely.box(179.8, -0.1, 180.2, 0.1),
        shapely.Polygon([(179.8, -0.1), (-179.8, -0.1), (-179.8, 0.1), (179.8, 0.1)]),
        uncut_box(180),
        uncut_box(179.9998),
    ],
    ids=["cut", "past 180", "uncut", "corners on the line", "corners beside the line"],
)
def test_an_island_on_the_date_line_is_whole(shape):
    area = Area(-179.9, 0)
    (island,) = area.land(shape).shape.geoms
    corners = area.project([(179.8, -0.1), (180.2, 0.1)])
    assert island.area == pytest.approx(np.ptp(corners, axis=0).prod())


@pytest.mark.parametrize("epsg", [4326, 3832], ids=["degrees", "Pacific Mercator"])
def test_a_small_island_in_a_shapefile_can_cross_the_date_line(tmp_path, epsg):
    corners = [(179.97, -0.03), (179.97, 0.03), (-179.96, 0.03), (-179.96, -0.03), (179.97, -0.03)]
    ring = list(pyproj.Transformer.from_crs(4326, epsg, always_xy=True).itransform(corners))
    area = Area(-179.9, 0)
    (island,) = area.land(write_shapefile(tmp_path / "island.shp", [ring], epsg)).shape.geoms
    assert island.area == pytest.approx(np.ptp(area.project(corners), axis=0).prod())


def test_a_band_around_the_world_keeps_its_long_edges():
    area = Area(-179.9, 0)
    land = area.land(shapely.box(-180, 0.1, 180, 0.2))
    assert area.covers(land, [(179.9, 0.15), (-179.9, 0.15), (180, 0.3)]).tolist() == [1, 1, 0]


def test_a_projected_island_can_hold_a_pole(tmp_path):
    square = [list(shapely.box(-1e5, -1e5, 1e5, 1e5).exterior.coords)]
    area = Area(70, -88, 3e5, Polar)
    land = area.land(write_shapefile(tmp_path / "cap.shp", square, 3031))
    assert area.covers(land, [(0, -90), (180, -89.5), (45, -88.8)]).all()
    assert not area.covers(land, [(0, -88.8), (180, -88.8)]).any()


def test_on_a_plain_plane_a_coast_is_in_the_tracks_own_metres():
    area = Area(5e3, 2e3, 1e4, Flat)
    assert area.land(shapely.box(6e3, 0, 7e3, 1e3)).shape.bounds == (1e3, -2e3, 2e3, -1e3)


def test_bad_polygons_are_refused_with_their_cause(tmp_path):
    def geojson(*content):
        return write_json(tmp_path / "coast.json", collection(*content))

    def refused(coast, cause):
        with pytest.raises(InputError, match=cause):
            OCEAN.land(coast)

    both_ranges = r"longitudes 34.9 to 35.2 and latitudes -40.2 to -39.8, but .* longitudes -40.6"
    refused(geojson("Polygon", [[point[::-1] for point in RINGS[0]]]), both_ranges)
    refused(write_shapefile(tmp_path / "far.shp", [[(0, 0), (0, 1), (1, 1)]], 4326), "0 to 1")
    refused(geojson("LineString", RINGS[0][:3]), "only lines")
    refused(geojson("Point", RINGS[0][0]), "no polygons")
    refused(geojson("Polygon", [[(0, 0), ("west", 1), (1, 1), (0, 0)]]), "malformed")
    refused(write_shapefile(tmp_path / "bare.shp", UTM_RINGS), r"\.prj")
    refused(tmp_path, "several coasts")
    cut = write_shapefile(tmp_path / "cut.shp", RINGS)
    cut.write_bytes(cut.read_bytes()[:-20])
    refused(cut, "cut short")
    (tmp_path / "table.csv").write_text("lon,lat\n0,0\n")
    refused(tmp_path / "table.csv", "not a shapefile, GeoJSON or NetCDF")
    refused(tmp_path / "absent.shp", "No such file")
    refused(3, "not int")


# The island on a grid whose cells' edges follow its shore.
LON = np.arange(-40.395, -39.6, 0.01)
LAT = np.arange(34.705, 35.4, 0.01)
DRY = shapely.contains_xy(ISLAND, LON, LAT[:, None])
WALLED = np.pad(DRY[1:-1, 1:-1], 1, constant_values=True)


def model(name, values, **attributes):
    return xr.Dataset({name: (("lat", "lon"), values, attributes)}, {"lon": LON, "lat": LAT})


def turned_model():
    """Return a mask as ROMS has it, on a grid that is turned by 30 degrees."""
    along = np.arange(-0.45, 0.45, 0.004)
    places = (along + 1j * along[:, None]) * np.exp(1j * np.pi / 6) + (-40 + 35.05j)
    wet = ~shapely.contains_xy(ISLAND, places.real, places.imag)
    fields = {"mask_rho": 1.0 * wet, "lon_rho": places.real, "lat_rho": places.imag}
    on_cells = {name: (("eta_rho", "xi_rho"), values) for name, values in fields.items()}
    return xr.Dataset({"mask_u": (("eta_u", "xi_u"), wet[:, 1:] * 0.0)} | on_cells)


def projected_model():
    x, y = (middle + np.arange(-4e4, 4e4, 400) for middle in TO_UTM.transform(-40, 35))
    dry = shapely.contains_xy(shapely.Polygon(UTM_RINGS[0], UTM_RINGS[1:]), x, y[:, None])
    fields = {"lsm": (("y", "x"), 1.0 * dry, {"grid_mapping": "crs"}), "crs": ((), 0, UTM.to_cf())}
    return xr.Dataset(fields, {"x": ("x", x / 1e3, {"units": "km"}), "y": ("y", y, {"units": "m"})})


def current_model():
    """Return currents that are missing everywhere at depth, and at one time."""
    u = np.full((2, 2, *DRY.shape), np.nan)
    u[1, 1] = np.where(DRY, np.nan, 0.1)
    field = ("time", "depth", "lat", "lon"), u
    return xr.Dataset({"uo": field, "vo": field}, {"depth": [90, 0.5], "lon": LON, "lat": LAT})


MODELS = {
    "1 is water": model("mask", 1 - DRY),
    "1 is land": model("mask", 1 * DRY),
    "missing on land": model("mask", np.where(DRY, np.nan, 1)),
    "percent": model("f", 100.0 * DRY, standard_name="land_area_fraction", units="%"),
    "flags": model("mask", 1 + DRY, flag_masks=[1, 2, 4], flag_meanings="water land lake"),
    "a wall around it": model("tmask", 1 - WALLED),
    "depths": model("bathymetry", np.where(DRY, -99, 30.0)),
    "negative depths": model("bathymetry", np.where(DRY, 0, -30.0)),
    "heights": model("elevation", np.where(DRY, 5, -30)),
    "transposed, descending, to 360": model("mask", 1 - DRY)
    .assign_coords(lon=LON + 360)
    .isel(lat=slice(None, None, -1))
    .transpose(),
    "currents": current_model(),
    "curvilinear": turned_model(),
    "projected": projected_model(),
}


@pytest.mark.parametrize("dataset", MODELS.values(), ids=MODELS)
def test_models(dataset, tmp_path):
    dataset.to_netcdf(tmp_path / "model.nc")
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        assert_is_the_island(OCEAN.land(tmp_path / "model.nc", AFLOAT))


def test_a_guess_about_a_mask_is_stated_and_the_drifters_overrule_a_wrong_name():
    with pytest.warns(InputWarning, match="assumed that land is where mask is over 0.5"):
        OCEAN.land(MODELS["1 is land"], AFLOAT)
    assert_is_the_island(OCEAN.land(model("m", 1 * DRY, standard_name="land_binary_mask")))
    inverted = model("m", 1 - DRY, standard_name="land_binary_mask")
    with pytest.warns(InputWarning, match="assumed that water is where m is over 0.5"):
        assert_is_the_island(OCEAN.land(inverted, AFLOAT))


def test_beyond_a_model_the_built_in_shoreline_applies():
    sea = model("m", 0 * DRY, standard_name="land_binary_mask")
    area = Area(-8.9, 42.5, 1e5)
    land = area.land(sea.assign_coords(lon=LON + 31, lat=LAT + 7.5))
    assert area.covers(land, [(-8.7, 42.5), (-8.3, 42.5)]).tolist() == [False, True]
    assert "GSHHG" in land.source


def test_a_global_mask_has_no_seam():
    lon = np.arange(0.5, 360)
    lat = np.arange(-89.5, 90)
    dry = (abs(lat[:, None] + 30) < 1) & (abs(lon - 180) > 179)
    world = xr.Dataset({"land_binary_mask": (("lat", "lon"), 1 * dry)}, {"lon": lon, "lat": lat})
    area = Area(0, -30, 3e5)
    (island,) = area.land(world).shape.geoms
    assert island.area == pytest.approx(np.ptp(area.project([(-1, -31), (1, -29)]), axis=0).prod())


def test_a_ring_of_land_around_a_pole_has_no_seam():
    area = Area(20, 85, 6e5, Polar)
    x, y = np.meshgrid(*2 * [np.linspace(-9e5, 9e5, 46)])
    lon, lat = Polar(-45, 85).locate(x, y)
    fields = {"land_binary_mask": abs(np.hypot(x, y) - 3e5) < 1e5, "nav_lon": lon, "nav_lat": lat}
    grid = xr.Dataset({name: (("j", "i"), values) for name, values in fields.items()})
    (ring,) = area.land(grid).shape.geoms
    assert len(ring.interiors) == 1
    # A staircase around a disc is as long as the square around it.
    assert ring.length == pytest.approx(8 * (2e5 + 4e5), rel=0.01)


def test_a_basin_on_a_plain_plane_keeps_its_walls():
    axes = {axis: (axis, np.arange(5.0), {"units": "km"}) for axis in "xy"}
    walls = np.pad(np.zeros((3, 3)), 1, constant_values=1)
    land = Area(0, 0, 1e4, Flat).land(xr.Dataset({"land_binary_mask": (("y", "x"), walls)}, axes))
    assert land.covers([0, 600, 3400, 3600], 2e3).tolist() == [True, False, False, True]


def test_bad_models_are_refused_with_their_cause():
    with pytest.raises(InputError, match=r"longitudes -40.395 to .* but .* longitudes 9.4"):
        Area(10, 0).land(MODELS["1 is water"])
    with pytest.raises(InputError, match="It has: salinity"):
        OCEAN.land(model("salinity", 35.0 * DRY))
    with pytest.raises(InputError, match="no longitude"):
        OCEAN.land(xr.Dataset({"mask": (("j", "i"), DRY)}))

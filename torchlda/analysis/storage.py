"""What determines an analysis, as NetCDF variables and attributes.

The observations, the prior and the settings are far smaller than a map, so every map carries them.
An analysis's own file is the same without the grid.
"""

import json
from dataclasses import asdict, astuple
from os import PathLike
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchlda.analysis.methods.choice import FilterChoice, FilterMethod, ModelChoice
from torchlda.analysis.methods.storage import method_contents, stored_method
from torchlda.analysis.settings import MapSettings
from torchlda.analysis.survey import Survey
from torchlda.analysis.updating.lineage import Lineage
from torchlda.core.errors import InputError
from torchlda.core.files import Format, check_output, reading, replacing
from torchlda.core.suffixes import NETCDF, check_suffix
from torchlda.data.kinds import DRIFTERS, Kind
from torchlda.data.points import PointObservations, Probes
from torchlda.geo.domain import Domain
from torchlda.geo.frame import Frame
from torchlda.io.netcdf import is_netcdf, open_netcdf
from torchlda.priors.map_prior import MapPrior
from torchlda.stored.coasts import land_contents, stored_land
from torchlda.stored.conventions import encoding_of, provenance, writing
from torchlda.stored.maps import MAP, refuse_store
from torchlda.stored.priors import prior_as_text, prior_from_text
from torchlda.stored.sampled import field_contents, stored_field
from torchlda.stored.sources import source_contents, stored_sources

Contents = tuple[Survey, MapPrior, MapSettings, FilterMethod | None]

ANALYSIS = Format("an analysis that torchlda wrote", 1, "torchlda_analysis_version")
# Each column of the observations: its long name, its units, and any axis after `observation`.
COLUMNS = {
    "position": ("position of each observation on the frame's plane", "m", ["axis"]),
    "seconds": ("time of each observation since the frame's epoch", "s", []),
    "radius": ("radius of the floe", "m", []),
    "angle": ("direction of the first component, anticlockwise from the plane's x", "rad", []),
    "balanced": ("1 if the observation is blind to tides and inertial oscillations", None, []),
    "kind": ("number of the type of drifter or of the instrument", None, []),
    "values": (
        "velocity in m/s along the plane's axes, then any other quantity per second",
        None,
        ["component"],
    ),
    "error": ("stated standard deviation of each of the values", None, ["component"]),
    "platform": ("number of the drifter", None, []),
    "duration": ("time between the two fixes that give the velocity", "s", []),
    "wind": ("wind along the plane's axes", "m s-1", ["axis"]),
    "rotation": ("rate at which the floe turns anticlockwise", "s-1", []),
}


def origin_attributes(survey: Survey, settings: MapSettings) -> dict[str, object]:
    """Return the attributes that say what a map was made from, and how."""
    first, last = survey.period
    return {
        "inputs": "\n".join(_names_of(survey.files)) or "data in memory",
        "time_coverage_start": f"{first.round('s').isoformat()}Z",
        "time_coverage_end": f"{last.round('s').isoformat()}Z",
        "drifter_count": np.int32(survey.drifters),
        "settings": json.dumps(asdict(settings)),
    }


def _names_of(files: tuple[Path, ...]) -> list[str]:
    """Return the files' names. An update may have read one file many times."""
    return list(dict.fromkeys(file.name for file in files))


def contents(
    survey: Survey, prior: MapPrior, settings: MapSettings, method: FilterMethod | None
) -> xr.Dataset:
    """Return all that is needed to make an analysis again."""
    observations = survey.observations
    probes = survey.observations.probes
    columns = vars(observations) | vars(probes)
    columns["seconds"] = probes.time
    for name in "platform", "kind", "balanced":  # CF has neither long integers nor booleans
        columns[name] = None if columns[name] is None else columns[name].int()
    variables = {}
    for name, (long_name, units, axes) in COLUMNS.items():
        if columns[name] is not None:
            attributes = {"long_name": long_name} | ({"units": units} if units else {})
            dimensions = ["observation", *axes]
            variables[f"observation_{name}"] = dimensions, columns[name].numpy(), attributes
    described = {"long_name": "times of the whole map since the frame's epoch", "units": "s"}
    variables["analysis_seconds"] = ["analysis_step"], survey.times.numpy(), described
    layout = {
        "frame": survey.domain.frame.to_dict(),
        "box": survey.domain.box.tolist(),
        "step": survey.step,
        "ice": survey.ice,
        "quantities": probes.quantities,
        "files": _names_of(survey.files),
        "kinds": [astuple(kind) for kind in survey.kinds],
        "ids": survey.ids,
        "point_platforms": survey.point_platforms,
        "lineage": asdict(survey.lineage),
    }
    own = {
        "prior": prior_as_text(prior),
        "survey": json.dumps(layout),
        ANALYSIS.key: np.int32(ANALYSIS.version),
    }
    dataset = xr.Dataset(variables, attrs=origin_attributes(survey, settings) | own)
    tables = source_contents(survey.sources)
    dataset = dataset.assign(tables).assign_attrs(tables.attrs)
    if survey.land is not None:
        dataset = dataset.assign(land_contents(survey.land))
    for name, field in ("background", survey.background), ("wind", survey.wind):
        if field is not None:
            dataset = dataset.assign(field_contents(name, field))
    if method is None:
        return dataset
    of_method = method_contents(method)
    return dataset.assign(of_method).assign_attrs(of_method.attrs)


def write_analysis(
    path: Path, survey: Survey, prior: MapPrior, settings: MapSettings, method: FilterMethod | None
) -> None:
    """Write an analysis's own file, whole or not at all."""
    dataset = contents(survey, prior, settings, method).assign_attrs(
        provenance(ANALYSIS), title="A torchlda analysis"
    )
    check_output(path, survey.files)
    check_suffix(path, "NetCDF", NETCDF)
    encoding = encoding_of(dataset, compressed=True)
    with replacing(path) as temporary, writing(path):
        dataset.to_netcdf(temporary, engine="netcdf4", encoding=encoding)


def has_contents(dataset: xr.Dataset) -> bool:
    """Return whether a map carries its analysis."""
    return ANALYSIS.key in dataset.attrs and "observation_values" in dataset


def read_contents(
    source: str | PathLike[str] | xr.Dataset, model: ModelChoice, filter: FilterChoice
) -> Contents:
    """Return what is in an analysis's file or in a map, given any code of the user's own."""
    if isinstance(source, xr.Dataset):
        with reading("the map"):
            return _decoded(source, model, filter)
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"Expected a map, or the file of a map or an analysis, not {type(source).__name__}."
        )
    path = Path(source)
    with reading(path):
        refuse_store(path)
        if not is_netcdf(path):
            raise InputError(
                "it is not a NetCDF file, so not a map or an analysis that torchlda wrote."
            )
        with open_netcdf(path, decode_times=False) as dataset:
            return _decoded(dataset, model, filter)


def _decoded(dataset: xr.Dataset, model: ModelChoice, filter: FilterChoice) -> Contents:
    """Return all that `contents` put in a dataset."""
    MAP.refuse_newer(dataset.attrs)
    if dataset.attrs.get(MAP.key) == 1 and "u_std" in dataset:
        raise InputError(
            "it is a map of format 1, which has only its grid. Run assimilate on its tracks again."
        )
    ANALYSIS.check(dataset.attrs, has_contents(dataset))

    def column(name: str) -> Tensor:
        _, _, axes = COLUMNS[name]
        if dataset[f"observation_{name}"].dims != ("observation", *axes):
            raise InputError(f"its observation_{name} has been changed, so its analysis is lost.")
        return torch.tensor(dataset[f"observation_{name}"].values)

    def optional(name: str, dtype: torch.dtype = torch.float64) -> Tensor | None:
        return column(name).to(dtype) if f"observation_{name}" in dataset else None

    try:
        layout = json.loads(dataset.attrs["survey"])
        frame = Frame.from_dict(layout["frame"])
        probes = Probes(
            column("position"),
            column("seconds"),
            tuple(layout["quantities"]),
            optional("radius"),
            optional("angle"),
            optional("balanced", torch.bool),
        )
        measured = column("values"), column("error"), column("platform").long(), column("duration")
        observations = PointObservations(
            probes,
            *measured,
            optional("wind"),
            optional("rotation"),
            frame,
            optional("kind", torch.long),
        )
        domain = Domain(frame, torch.tensor(layout["box"], dtype=torch.float64))
        times = torch.tensor(dataset.analysis_seconds.values)
        survey = Survey(
            observations,
            domain,
            times,
            layout["step"],
            layout["ice"],
            tuple(map(Path, layout["files"])),
            tuple(Kind(*pair) for pair in layout.get("kinds", [astuple(DRIFTERS)])),
            stored_land(dataset),
            stored_field("background", dataset),
            stored_field("wind", dataset),
            stored_sources(dataset),
            tuple(layout.get("ids", ())),
            tuple(layout.get("point_platforms", ())),
            Lineage(**layout.get("lineage", {})),
        )
        settings = MapSettings().changed(**json.loads(dataset.attrs["settings"]))
        prior = prior_from_text(dataset.attrs["prior"])
        return survey, prior, settings, stored_method(dataset, model, filter)
    except (KeyError, AttributeError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"it is damaged: its analysis lacks or garbles {error}.") from None

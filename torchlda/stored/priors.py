"""A map's prior as YAML, in units that a person would use."""

import cmath
import math
from dataclasses import asdict
from itertools import groupby
from operator import itemgetter
from os import PathLike
from pathlib import Path

import torch
import yaml
from torch import Tensor

from torchlda.core.errors import InputError, unknown_name_error
from torchlda.core.files import Format, check_output, reading, replacing
from torchlda.core.limits.yaml_size import require_bounded_yaml
from torchlda.core.suffixes import YAML, check_suffix
from torchlda.core.units import HOUR, METRES_PER_KM
from torchlda.io.netcdf import is_netcdf, open_netcdf
from torchlda.priors.forecast import ForecastError
from torchlda.priors.local.energy import CLUES, Variation
from torchlda.priors.map_prior import MapPrior
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import LONGEST_ONSET, Eddies, Oscillations, Parts
from torchlda.priors.slip import Slip
from torchlda.priors.wind import WindDrift
from torchlda.stored.entries import (
    FINITE,
    FLAG,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    Keys,
    checked_numbers,
    listed_entries,
    named_entries,
    repeated_keys,
)

PRIOR = Format("a prior that torchlda wrote", 1, "format_version")
DIGITS = 7  # as many as the float32 in which the kernel is computed
LONGEST_FILE = 1_000_000  # bytes
HEADER = """\
# The statistics behind a torchlda map. The current is the sum of the parts below.
# std: of one component of the velocity, in m/s. memory: the time to lose correlation by a factor e.
# onset: how long a part's forcing lasts. It makes the part change smoothly.
# elongation: an eddy's length over its width. direction: of its length, anticlockwise from east.
# period: positive for anticlockwise turning; an inertial one is set by the map's latitude.
# calibration: the factor on the posterior's covariance that made the error bars hold.
# forecast: outside the record, the factor that replaces the calibration, and unseen weather.
"""

EDDY: Keys = {
    "length_km": (None, POSITIVE),
    "std": (None, POSITIVE),
    "memory_hours": (None, POSITIVE),
    "onset_hours": (0, NOT_NEGATIVE),
    "divergent_share": (0, SHARE),
    "elongation": (1, POSITIVE),
    "direction": (0, FINITE),
    "lasting": (0, FLAG),
}
OSCILLATION: Keys = {
    "length_km": (math.inf, ("positive, or .inf", lambda value: value > 0)),
    "std": (None, POSITIVE),
    "memory_hours": (None, POSITIVE),
    "onset_hours": (0, NOT_NEGATIVE),
    "period_hours": (math.inf, ("other than zero", lambda value: abs(value) > 0)),
    "inertial": (0, FLAG),
}
SLIP: Keys = {
    "std": (0, NOT_NEGATIVE),
    "memory_hours": (1, POSITIVE),
    "noise_std": (None, POSITIVE),
    "fix_error_metres": (0, NOT_NEGATIVE),
}
WIND_DRIFT: Keys = {"share": (0, NOT_NEGATIVE), "degrees_to_the_right": (0, FINITE)}
FLOE_ROTATION: Keys = {"gain": (0, FINITE), "error_per_second": (0, NOT_NEGATIVE)}
FITTED_DRIFT: Keys = {**WIND_DRIFT, "share_std": (0, NOT_NEGATIVE)}
COAST: Keys = {"steering": (1, SHARE)}
BACKGROUND: Keys = {"gain": (1, FINITE), "gain_std": (0, NOT_NEGATIVE)}
FORECAST: Keys = {"factor": (None, POSITIVE), "weather_std": (0, NOT_NEGATIVE)}
VARIATION: Keys = dict.fromkeys(
    ["length_km", "speed_std", "change_std_in_an_hour"], (None, POSITIVE)
)
EXPONENTS: Keys = dict.fromkeys(["small_eddies", "large_eddies"], (0, FINITE))
TOP_LEVEL: Keys = {"calibration": (None, POSITIVE)}
SECTIONS = [PRIOR.key, "eddies", "oscillations", "slip", "wind_drift", "floe_rotation", *TOP_LEVEL]
SECTIONS += ["instruments", "wind_drift_by_kind", "wind_driven_current", "background"]
SECTIONS += ["coast", "variation", "variation_exponents", "forecast"]


def save_prior(prior: MapPrior, path: str | PathLike[str]) -> None:
    """Write a prior, such as `analysis.prior`, as YAML that a person can read and edit.

    Args:
        prior: The prior. Its current must be the built-in kernel.
        path: The file to write. It is written whole or not at all.

    Raises:
        InputError: If the prior's current is of your own class.

    Examples:
        >>> import numpy as np, pandas as pd, tempfile, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> analysis = lda.assimilate(lda.read_tracks(eastward))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lda.save_prior(analysis.prior, f"{folder}/prior.yaml")
        ...     "eddies:" in Path(folder, "prior.yaml").read_text()
        True
    """
    text = prior_as_text(prior)
    path = Path(path)
    check_output(path)
    check_suffix(path, "YAML", YAML)
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def load_prior(path: str | PathLike[str]) -> MapPrior:
    """Read the prior in a YAML file from `save_prior`, or in a map or an analysis.

    Args:
        path: The file.

    Returns:
        The prior, for the `prior` argument of `assimilate`.

    Raises:
        InputError: If the file holds no prior, or a value is missing or out of range.

    Examples:
        >>> import tempfile, torchlda as lda
        >>> text = '''
        ... format_version: 1
        ... eddies: [{length_km: 5, std: 0.2, memory_hours: 24}]
        ... slip: {noise_std: 0.5}
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "prior.yaml").write_text(text)
        ...     float(lda.load_prior(f"{folder}/prior.yaml").slip.noise)
        0.25
    """
    path = Path(path)
    with reading(path):
        if not is_netcdf(path):
            with path.open("rb") as file:  # YAML finds the encoding itself
                return prior_from_text(file.read(LONGEST_FILE))
        with open_netcdf(path, decode_times=False) as dataset:
            if "prior" not in dataset.attrs:
                raise InputError("it holds no prior. A map of format 1 has none.")
            return prior_from_text(dataset.attrs["prior"])


def prior_as_text(prior: MapPrior) -> str:
    """Return the text of a prior's file."""
    if not isinstance(prior, MapPrior) or not isinstance(prior.current, MultiscaleKernel):
        raise InputError(
            "Only a MapPrior of a MultiscaleKernel can be stored, and not one of your own class."
        )
    slip = prior.slip
    windage = complex(*slip.windage.tolist())
    parts = list(prior.current)
    content = {
        **PRIOR.stamp,
        "eddies": [describe_part(part) for part in parts if isinstance(part, Eddies)],
        "oscillations": [describe_part(part) for part in parts if isinstance(part, Oscillations)],
        "slip": _describe_slip(slip),
        "wind_drift": _describe_drift(windage),
        "floe_rotation": _rounded(gain=prior.rotation_gain, error_per_second=prior.rotation_error),
        **_rounded(calibration=prior.calibration),
        **_optional_sections(prior),
    }
    return HEADER + yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=200)


def _optional_sections(prior: MapPrior) -> dict[str, object]:
    """Return the sections that only some priors have."""

    def with_error(drift: WindDrift) -> dict[str, float]:
        return _describe_drift(drift.factor) | _rounded(share_std=drift.std)

    sections: dict[str, object] = {}
    if prior.forecast is not None:
        sections["forecast"] = _rounded(**asdict(prior.forecast))
    if prior.steering != 1:
        sections["coast"] = _rounded(steering=prior.steering)
    if prior.instruments:
        sections["instruments"] = {name: _describe_slip(x) for name, x in prior.instruments.items()}
    if prior.wind_drifts:
        sections["wind_drift_by_kind"] = {
            name: with_error(x) for name, x in prior.wind_drifts.items()
        }
    if prior.wind_driven != WindDrift():
        sections["wind_driven_current"] = with_error(prior.wind_driven)
    if (prior.background_gain, prior.background_gain_std) != (1, 0):
        sections["background"] = _rounded(
            gain=prior.background_gain, gain_std=prior.background_gain_std
        )
    if (variation := prior.variation) is not None:
        sections["variation"] = _describe_variation(variation)
        sections["variation_exponents"] = {
            clue: _rounded(small_eddies=small, large_eddies=large)
            for clue, (small, large) in variation.exponents.items()
        }
    return sections


def _describe_variation(variation: Variation) -> dict[str, float]:
    return _rounded(
        length_km=variation.length / METRES_PER_KM,
        speed_std=variation.speed,
        change_std_in_an_hour=variation.change * math.sqrt(HOUR),
    )


def rounded_as_stored(variation: Variation) -> Variation:
    """Return a variation that has no exponents yet, with the digits that a file keeps of it."""
    return _variation({"variation": _describe_variation(variation)}) or variation


def _describe_slip(slip: Slip) -> dict[str, float]:
    return _rounded(
        std=slip.variance.sqrt(),
        memory_hours=slip.memory / HOUR,
        noise_std=slip.noise.sqrt(),
        fix_error_metres=slip.fix.sqrt(),
    )


def _describe_drift(factor: complex) -> dict[str, float]:
    # Adding zero turns a negative zero into a plain one.
    return _rounded(share=abs(factor), degrees_to_the_right=-math.degrees(cmath.phase(factor)) + 0)


def describe_part(part: Parts) -> dict[str, float | bool]:
    """Return one part's entry in the file."""
    common = _rounded(
        length_km=part.length / METRES_PER_KM,
        std=part.variance.sqrt(),
        memory_hours=part.memory / HOUR,
    )
    if part.onset is not None and part.onset:
        common |= _rounded(onset_hours=part.onset / HOUR)
    if isinstance(part, Oscillations):
        period = math.tau / part.frequency / HOUR if part.frequency else math.inf
        return {**common, **_rounded(period_hours=period), "inertial": bool(part.inertial)}
    assert isinstance(part, Eddies)
    along, oblique = part.elongation.tolist()
    shape = _rounded(
        divergent_share=part.divergent,
        elongation=math.exp(math.asinh(math.hypot(along, oblique))),
        direction=math.degrees(math.atan2(oblique, along) / 2),
    )
    return {**common, **shape, "lasting": part.lasting}


def _rounded(**values: float | Tensor) -> dict[str, float]:
    """Return the values as plain numbers, to the `DIGITS` that a file keeps."""
    return {name: float(f"{float(value):.{DIGITS}g}") for name, value in values.items()}


def prior_from_text(text: str | bytes) -> MapPrior:
    """Return the prior that the text of a file describes."""
    content = _parse(text)
    rotation = checked_numbers("floe_rotation", content.get("floe_rotation", {}), FLOE_ROTATION)
    top_level = checked_numbers(
        "the prior", {"calibration": content.get("calibration", 1)}, TOP_LEVEL
    )
    background = checked_numbers("background", content.get("background", {}), BACKGROUND)
    windage = _drift(
        checked_numbers("wind_drift", content.get("wind_drift", {}), WIND_DRIFT)
    ).factor
    of_water = checked_numbers(
        "wind_driven_current", content.get("wind_driven_current", {}), FITTED_DRIFT
    )
    drifts = named_entries(content, "wind_drift_by_kind", FITTED_DRIFT)
    return MapPrior(
        current=_kernel(content),
        slip=_slip(checked_numbers("slip", content["slip"], SLIP), windage),
        calibration=top_level["calibration"],
        rotation_gain=rotation["gain"],
        rotation_error=rotation["error_per_second"],
        instruments={
            name: _slip(x) for name, x in named_entries(content, "instruments", SLIP).items()
        },
        background_gain=background["gain"],
        background_gain_std=background["gain_std"],
        wind_drifts={name: _drift(entry) for name, entry in drifts.items()},
        wind_driven=_drift(of_water),
        variation=_variation(content),
        steering=checked_numbers("coast", content.get("coast", {}), COAST)["steering"],
        forecast=_forecast(content),
    )


def _parse(text: str | bytes) -> dict:
    """Return the sections of a prior's file, once they are known to be those of a prior."""
    try:
        require_bounded_yaml(text, "it")
        content = yaml.safe_load(text)
        repeated = list(repeated_keys(yaml.compose(text, yaml.SafeLoader)))
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"it is not YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        content = {}
    if "slip" in content and not isinstance(content.get(PRIOR.key), int):
        raise InputError(f"it needs the line {PRIOR.key}: {PRIOR.version}.")
    PRIOR.check(content, "slip" in content)
    if repeated:
        raise InputError(f"{repeated[0]} is given twice.")
    for key in content:
        if key not in SECTIONS:
            raise unknown_name_error("a prior has no section", key, SECTIONS)
    return content


def _kernel(content: dict) -> MultiscaleKernel:
    """Return the current that the sections `eddies` and `oscillations` describe."""
    eddies = [checked_numbers("eddies", entry, EDDY) for entry in listed_entries(content, "eddies")]
    by_shape = groupby(eddies, itemgetter("elongation", "direction", "lasting"))
    families: list[Parts] = [_eddies(list(entries), *shape) for shape, entries in by_shape]

    waves = [
        checked_numbers("oscillations", x, OSCILLATION)
        for x in listed_entries(content, "oscillations")
    ]
    # Parts that have no onset are computed faster as a family of their own.
    by_onset = groupby(waves, lambda entry: entry["onset_hours"] > 0)
    families += [_oscillations(list(entries)) for _, entries in by_onset]
    return MultiscaleKernel(families)


def _forecast(content: dict) -> ForecastError | None:
    """Return the allowance that the section `forecast` describes."""
    if "forecast" not in content:
        return None
    return ForecastError(**checked_numbers("forecast", content["forecast"], FORECAST))


def _variation(content: dict) -> Variation | None:
    """Return the rule that the sections `variation` and `variation_exponents` describe."""
    exponents = named_entries(content, "variation_exponents", EXPONENTS)
    if "variation" not in content and not exponents:
        return None
    for clue in exponents.keys() - set(CLUES):
        raise unknown_name_error("in variation_exponents, there is no clue", clue, CLUES)
    usual = checked_numbers("variation", content.get("variation"), VARIATION)
    return Variation(
        METRES_PER_KM * usual["length_km"],
        usual["speed_std"],
        usual["change_std_in_an_hour"] / math.sqrt(HOUR),
        {clue: (x["small_eddies"], x["large_eddies"]) for clue, x in exponents.items()},
    )


def _drift(entry: dict[str, float]) -> WindDrift:
    """Return the drift with the wind that an entry describes."""
    factor = cmath.rect(entry["share"], -math.radians(entry["degrees_to_the_right"]))
    return WindDrift(factor, entry.get("share_std", 0.0))


def _slip(own: dict[str, float], windage: complex = 0j) -> Slip:
    """Return the errors that an entry describes."""
    return Slip(
        variance=_scalar(own["std"] ** 2),
        memory=_scalar(own["memory_hours"] * HOUR),
        noise=_scalar(own["noise_std"] ** 2),
        fix=_scalar(own["fix_error_metres"] ** 2),
        windage=torch.tensor([windage.real, windage.imag], dtype=torch.float64),
    )


def _scalar(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)


def _column(entries: list[dict[str, float]], key: str) -> Tensor:
    """Return the value of one key in every entry."""
    return torch.tensor([entry[key] for entry in entries], dtype=torch.float64)


def _common(entries: list[dict[str, float]]) -> tuple[Tensor, Tensor, Tensor]:
    """Return the parts' lengths, variances and memories."""
    return (
        METRES_PER_KM * _column(entries, "length_km"),
        _column(entries, "std") ** 2,
        HOUR * _column(entries, "memory_hours"),
    )


def _onsets(entries: list[dict[str, float]]) -> Tensor | None:
    """Return the parts' onsets, or None if they are all zero."""
    for entry in entries:
        if entry["onset_hours"] > LONGEST_ONSET * entry["memory_hours"]:
            raise InputError(f"onset_hours may be at most {LONGEST_ONSET} times memory_hours.")
    onsets = HOUR * _column(entries, "onset_hours")
    return onsets if onsets.any() else None


def _oscillations(entries: list[dict[str, float]]) -> Oscillations:
    """Return the oscillations of some entries."""
    frequency = math.tau / (HOUR * _column(entries, "period_hours"))
    inertial = _column(entries, "inertial").bool()
    return Oscillations(*_common(entries), frequency, inertial, onset=_onsets(entries))


def _eddies(
    entries: list[dict[str, float]], elongation: float, direction: float, lasting: float
) -> Eddies:
    """Return the eddies of some entries that share their shape."""
    stretch = cmath.rect(math.sinh(math.log(elongation)), 2 * math.radians(direction))
    shape = torch.tensor([stretch.real, stretch.imag], dtype=torch.float64)
    divergent = _column(entries, "divergent_share")
    return Eddies(*_common(entries), divergent, shape, bool(lasting), onset=_onsets(entries))

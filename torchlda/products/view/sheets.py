"""Fields that share a grid, packed for a page, and thinned until all of them fit in it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from torchlda.core.errors import InputError
from torchlda.products.view.axes import kind_of_axes, milliseconds
from torchlda.products.view.layers import (
    PageLayer,
    exponent_of,
    scale_content,
    scale_of,
    units_text,
)
from torchlda.products.view.packing import (
    LARGEST_CODE,
    pack_field,
    pack_flags,
    pack_floats,
    pack_std,
    round_number_below,
)
from torchlda.products.view.window import Thinning
from torchlda.stored.lookup import dimensions

MOST_VALUES = 10_000_000  # of one field, land included. A phone must hold several fields unpacked.
# A quantity is rounded to a step that is at most these shares of its standard deviation where it
# is best known, and of the top of its colour scale.
STEP_PER_STD = 1 / 5
STEP_PER_TOP = 1 / 40
BEST_KNOWN = 0.01  # That standard deviation is this quantile of them all.
EXPLAINED_STEP = 0.02
INTERVAL = ("_low", "_high")
MOST_SAMPLED = 200_000  # values of a field, from which its scales are chosen
SPARE = 0.95  # Thinning aims this far under the size, since a thinner field packs less well.


@dataclass(frozen=True, eq=False)
class Sheet:
    """Fields on one grid, and the layers that show them.

    Attributes:
        title: The heading of these layers in the page's list.
        gridded: The fields, on `(time, rows, columns)` or else all without time. They may still
            be in a file.
        layers: The layers.
        priority: When the page is too large, a sheet may keep a size in proportion to this.
    """

    title: str
    gridded: xr.Dataset
    layers: Sequence[PageLayer]
    priority: float = 1.0

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of times, rows and columns."""
        times, rows, columns = (self.gridded.sizes.get(x, 1) for x in dimensions(self.gridded))
        return times, rows, columns

    def read(self, thinning: Thinning) -> dict[str, np.ndarray]:
        """Return each field that the layers need, `[times, rows, columns]`, in the file's units."""
        names = [layer.explained for layer in self.layers]
        for layer in self.layers:
            names += [name + end for name in layer.quantities for end in ("", "_std", *INTERVAL)]
        present = [name for name in dict.fromkeys(names) if name in self.gridded]
        return {name: thinning.read(self.gridded.variables[name]) for name in present}

    def describe(self, thinning: Thinning, fields: dict[str, np.ndarray]) -> dict[str, object]:
        """Return the times and the axes that are kept. The `fields` are those at wet points."""
        times, rows, columns = thinning.indices
        _, y, x = dimensions(self.gridded)
        kept = self.gridded.isel({y: rows, x: columns})
        grid: dict[str, object] = {"x": kept[x].values.tolist(), "y": kept[y].values.tolist()}
        grid["times"] = None
        if "time" in kept.dims:
            grid["times"] = milliseconds(kept.time.values[times]).tolist()
        if kind_of_axes(kept) == "polar":
            grid |= {name: pack_floats(kept[name].transpose(y, x)) for name in ("lon", "lat")}
        return grid


@dataclass(frozen=True, eq=False)
class PackedSheet:
    """A sheet as the page holds it, with its `size` in bytes."""

    sheet: Sheet
    thinning: Thinning
    content: dict
    size: int


def pack_to_fit(sheets: Sequence[Sheet], room: float) -> list[PackedSheet]:
    """Return the sheets, with the largest ones thinned until all fit in `room` bytes."""
    packed = [_pack(sheet, Thinning(sheet.shape).within(MOST_VALUES)) for sheet in sheets]
    while sum(each.size for each in packed) > room:
        allowance = _allowance(packed, room)
        before = [each.thinning for each in packed]
        for number, each in enumerate(packed):
            share = allowance * each.sheet.priority / each.size
            if share < 1:
                most_values = SPARE * share * each.thinning.values
                packed[number] = _pack(each.sheet, each.thinning.within(most_values))
        if before == [each.thinning for each in packed]:
            raise InputError(
                "The page cannot hold so much. Give fewer `diagnostics`, or a smaller `region`."
            )
    return packed


def _allowance(packed: Sequence[PackedSheet], room: float) -> float:
    """Return the bytes for each unit of priority, once the small sheets have all that they need."""
    priority = sum(each.sheet.priority for each in packed)
    for each in sorted(packed, key=lambda each: each.size / each.sheet.priority)[:-1]:
        if each.size / each.sheet.priority > room / priority:
            break
        room -= each.size
        priority -= each.sheet.priority
    return room / priority


def _pack(sheet: Sheet, thinning: Thinning) -> PackedSheet:
    """Return a sheet's grid, fields and layers. Points that never have a value are left out."""
    fields = sheet.read(thinning)
    is_wet = np.any([np.isfinite(values).any(0) for values in fields.values()], 0)
    for name in fields:
        fields[name] = fields[name][:, is_wet]

    packed: dict[str, dict[str, object]] = {}
    layers = [_pack_layer(layer, sheet, fields, packed) for layer in sheet.layers]
    content = sheet.describe(thinning, fields)
    content |= {"title": sheet.title, "wet": pack_flags(is_wet), "fields": packed, "layers": layers}
    return PackedSheet(sheet, thinning, content, len(json.dumps(content)))


def _pack_layer(
    layer: PageLayer,
    sheet: Sheet,
    fields: dict[str, np.ndarray],
    packed: dict[str, dict[str, object]],
) -> dict[str, object]:
    """Return a layer's description, and add to `packed` those of its fields that it lacks."""
    sample = {name: _sampled(values) for name, values in fields.items()}
    scale = scale_of(layer, sample)
    exponent = exponent_of(layer, scale)
    unit = 10.0**exponent

    first = next(iter(layer.quantities))
    if first not in packed:
        names = [x + end for x in layer.quantities for end in ("", *INTERVAL) if x + end in fields]
        stds = [f"{name}_std" for name in layer.quantities if f"{name}_std" in fields]
        largest = max(_largest(fields[name]) for name in names)
        wanted = _step_for(scale.get_clim()[1], [sample[name] for name in stds], largest)
        step = round_number_below(wanted / unit)
        packed |= {name: pack_field(fields[name] / unit, step) for name in names}
        packed |= {name: pack_std(fields[name] / unit) for name in stds}
    if layer.explained not in packed:
        packed[layer.explained] = pack_field(fields[layer.explained].clip(0, 1), EXPLAINED_STEP)

    return vars(layer) | {
        "quantities": [{"name": name, "label": label} for name, label in layer.quantities.items()],
        "units": units_text(sheet.gridded[first].attrs.get("units", ""), exponent),
        "scale": scale_content(scale, exponent),
    }


def _sampled(values: np.ndarray) -> np.ndarray:
    """Return some of a field's values. The choice is the same for all fields of its size."""
    if values.size <= MOST_SAMPLED:
        return values.ravel()
    return values.ravel()[np.random.default_rng(0).integers(values.size, size=MOST_SAMPLED)]


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0, where=np.isfinite(values)))


def _step_for(top: float, stds: list[np.ndarray], largest: float) -> float:
    """Return the step that a quantity may be rounded to, given the `top` of its colour scale."""
    wanted = STEP_PER_TOP * top
    for std in stds:
        if (std > 0).any():
            wanted = min(wanted, STEP_PER_STD * float(np.quantile(std[std > 0], BEST_KNOWN)))
    # The `largest` value needs a code, even if a round number makes the step 2.5 times finer.
    return max(wanted, 2.5 * largest / LARGEST_CODE)

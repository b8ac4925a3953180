// What the page says of the chosen point: where it is, its values, and their time series.

const NORMAL_95 = 1.645; // A Gaussian's 90 % interval reaches this many standard deviations.

/** Return the position of one of a sheet's cells, in words. */
function placeText(sheet, cell, kind) {
  const { x, y } = sheet.placeOf(cell);
  const step = (sheet.x[1] - sheet.x[0]) / 10;
  if (kind === "plain") return `x = ${roundedText(x, step)} m, y = ${roundedText(y, step)} m`;
  const [lon, lat] = kind === "polar" ? [sheet.lon[cell], sheet.lat[cell]] : [x, y];
  const inDegrees = kind === "polar" ? step / METRES_PER_DEGREE : step;
  const write = (degrees) => roundedText(degrees, Math.min(inDegrees, 0.001));
  return `${latitudeText(lat, write)}, ${longitudeText(lon, write)}`;
}

/** Return the place on the axes that some text like "-65.2, 49.4" gives, or null. */
function placeFrom(text, sheet, kind) {
  const numbers = text.replaceAll("−", "-").trim().split(/[\s,;]+/).map(Number);
  if (numbers.length !== 2 || !numbers.every(Number.isFinite)) return null;
  const [x, y] = numbers;
  if (kind === "plain") return { x, y };
  if (kind === "degrees") {
    const middle = (sheet.x[0] + sheet.x.at(-1)) / 2;
    return { x: x + 360 * Math.round((middle - x) / 360), y };
  }
  // Near a pole, a place is at its distance from the pole, in the direction of its longitude.
  const pole = 90 * Math.sign(sheet.lat[0]);
  const distances = Array.from(sheet.lat, (lat, cell) => {
    const turn = ((sheet.lon[cell] - x) * Math.PI) / 180;
    return Math.hypot((pole - lat) * Math.cos(turn) - (pole - y), (pole - lat) * Math.sin(turn));
  });
  const least = distances.reduce((a, b) => Math.min(a, b));
  const spacing = Math.max(sheet.x[1] - sheet.x[0], sheet.y[1] - sheet.y[0]);
  return least * METRES_PER_DEGREE > spacing ? null : sheet.placeOf(distances.indexOf(least));
}

/** Return a quantity at a time and a point, with its standard deviation and its 90 % interval. */
function estimateOf(sheet, name, time, point) {
  const read = (end) => sheet.read[name + end]?.(time, point);
  const mean = read("");
  const std = read("_std") ?? NaN;
  const low = read("_low") ?? mean - NORMAL_95 * std;
  const high = read("_high") ?? mean + NORMAL_95 * std;
  return { mean, std, low, high };
}

/** Write a layer's values at a time and a cell. The time is -1 where the layer has none. */
function showValues({ sheet, layer, time, cell }, { kind, wellKnown }) {
  const table = byId("values");
  const point = sheet.pointOfCell[cell] ?? -1;
  table.replaceChildren();
  byId("place").textContent = cell < 0 ? "Outside this layer" : placeText(sheet, cell, kind);
  const hasValue = point >= 0 && time >= 0 && !Number.isNaN(sheet.colourValues(layer, time)(point));
  if (!hasValue) {
    const why = point < 0 ? "here. It may be land" : "here at this time";
    byId("verdict").textContent = cell < 0 ? "" : `This layer has no value ${why}.`;
    return;
  }

  const addRow = (label, text) => {
    const row = append(table, "tr");
    append(row, "td", text).before(append(row, "th", label));
    return row;
  };
  const { step } = sheet.fields[layer.quantities[0].name];
  const estimates = layer.quantities.map(({ name }) => estimateOf(sheet, name, time, point));
  estimates.forEach(({ mean, std }, number) => {
    const error = Number.isNaN(std) ? "" : ` ± ${roundedText(std, step)}`;
    const text = `${roundedText(mean, step)}${error} ${layer.units}`;
    const row = addRow(layer.quantities[number].label, text);
    row.firstChild.style.color = colour(CURVE_COLOURS[number]);
  });
  const [first, second] = estimates;
  if (second) {
    const speed = `${roundedText(Math.hypot(first.mean, second.mean), step)} ${layer.units}`;
    const bearing = (Math.round((Math.atan2(first.mean, second.mean) * 180) / Math.PI) + 360) % 360;
    const hasBearing = kind !== "plain" && (first.mean || second.mean);
    addRow("speed", hasBearing ? `${speed} to ${bearing}°` : speed);
  } else if (!Number.isNaN(first.low)) {
    addRow("90 % interval", `${roundedText(first.low, step)} to ${roundedText(first.high, step)}`);
  }

  const sentences = Number.isNaN(first.std) ? [] : ["± is one standard deviation."];
  if (sheet.explainedValues(layer, time)(point) < wellKnown) {
    sentences.push("The data say little here at this time.");
  }
  byId("verdict").textContent = sentences.join(" ");
}

/** Chart a layer's quantities at a cell through time. The curves break where the map is silent. */
function showSeries(chart, { sheet, layer, cell }) {
  const point = sheet.pointOfCell[cell] ?? -1;
  const caption = byId("series").querySelector("figcaption");
  if (point < 0 || !(sheet.times?.length > 1)) {
    chart.clear();
    caption.textContent = point < 0 ? "" : "This layer has no time series.";
    return;
  }
  const samples = sheet.times.flatMap((date, time) => {
    const followsSilence = time > 0 && sheet.stretches?.[time] !== sheet.stretches?.[time - 1];
    return followsSilence ? [{ date: date - 1, time: -1 }, { date, time }] : [{ date, time }];
  });
  const curves = layer.quantities.map(({ name }) => {
    const estimates = samples.map(({ time }) => time >= 0 && estimateOf(sheet, name, time, point));
    const orGap = (value) => (Number.isFinite(value) ? value : null);
    const column = (key) => estimates.map((each) => orGap(each[key]));
    return { mean: column("mean"), low: column("low"), high: column("high") };
  });
  const dates = samples.map(({ date }) => date);
  chart.show(dates, curves, layer.units);
  const hasBand = curves[0].low.some((value) => value !== null);
  caption.textContent = `${hasBand ? "Each band is the 90 % interval. " : ""}Times are UTC.`;
}

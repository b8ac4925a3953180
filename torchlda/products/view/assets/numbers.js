// Searching and rounding numbers, and writing them for the reader.

const HOUR = 3600e3; // milliseconds
const TURN = 2 * Math.PI;

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

/** Return the fractional index of a value on an ascending axis, or NaN if it is off the axis. */
function indexOn(axis, value) {
  let low = 0;
  let high = axis.length - 1;
  if (!(value >= axis[low] && value <= axis[high])) return NaN;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (axis[middle] <= value) low = middle;
    else high = middle;
  }
  return high === low ? low : low + (value - axis[low]) / (axis[high] - axis[low]);
}

/** Return the index of the entry of an ascending axis that is nearest to a value. */
function nearestOn(axis, value) {
  return Math.round(indexOn(axis, clamp(value, axis[0], axis.at(-1))));
}

/** Return the index of the time nearest to a date, or -1 if that is half a step past the ends. */
function timeNear(times, date) {
  if (!times || times.length === 1) return 0;
  const earliest = times[0] - (times[1] - times[0]) / 2;
  const latest = times.at(-1) + (times.at(-1) - times.at(-2)) / 2;
  return date < earliest || date > latest ? -1 : nearestOn(times, date);
}

/** Return the smallest number from `value` up that is 1, 2 or 5 times a power of ten. */
function roundNumberAbove(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 5, 10].map((digit) => digit * power).find((number) => number >= value);
}

/** Return round numbers between two ends, with at most `count` gaps between them. */
function ticksBetween(low, high, count) {
  const step = roundNumberAbove((high - low) / Math.max(count, 1));
  const ticks = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) ticks.push(n * step);
  return ticks;
}

/** Return a number without the noise of floating point, and with a true minus sign. */
function numberText(value, digits = 10) {
  return String(Number(value.toPrecision(digits))).replace("-", "−");
}

/** Return a number with the decimals that show a `step`. */
function roundedText(value, step) {
  const decimals = clamp(Math.ceil(-Math.log10(step) - 1e-9), 0, 20);
  return value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "").replace("-", "−");
}

function dateText(milliseconds) {
  const text = new Date(Math.round(milliseconds / 1000) * 1000).toISOString();
  return `${text.slice(0, 19).replace("T", " ").replace(/:00$/, "")} UTC`;
}

function longitudeText(degrees, write = numberText) {
  const east = degrees - 360 * Math.round(degrees / 360);
  const side = Math.abs(east) % 180 === 0 ? "" : east > 0 ? "E" : "W";
  return `${write(Math.abs(east))}°${side}`;
}

function latitudeText(degrees, write = numberText) {
  return `${write(Math.abs(degrees))}°${degrees === 0 ? "" : degrees > 0 ? "N" : "S"}`;
}

function lengthText(metres) {
  return Math.abs(metres) >= 1000 ? `${numberText(metres / 1000)} km` : `${numberText(metres)} m`;
}

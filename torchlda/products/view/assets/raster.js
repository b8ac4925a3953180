// Painting a layer in its colours. Poorly known water is pale and stippled.

const LEVELS = 256; // of a colour scale
const PALE = [248, 249, 250];
const BLANK_SCALE = { colours: ["#f8f9fa"], low: 0, high: 1 }; // for a time that a layer lacks
const STIPPLE_GAP = 6; // pixels
const STIPPLE_SHADE = 0.55; // A dot multiplies the colour under it by this.
// Colours fade as the share of the variance that the data remove falls between these two.
const FADE_START = 0.7;
const FADE_END = 0.3;
const FAINTEST = 0.25;

/** Return how strongly to draw water of which the data remove this share of the variance. */
function opacityOf(explained) {
  return FAINTEST + (1 - FAINTEST) * clamp((explained - FADE_END) / (FADE_START - FADE_END), 0, 1);
}

/** Return whether a pixel is a dot. Unlike hatching, dots do not suggest a direction of flow. */
function isStipple(left, top) {
  return top % (STIPPLE_GAP / 2) === 0 && (left + top) % STIPPLE_GAP === 0;
}

/** Return the red, green and blue of each level of a colour scale, one level after another. */
function colourTable({ colours }) {
  const channel = (index, k) => parseInt(colours[index].slice(1 + 2 * k, 3 + 2 * k), 16);
  return Float32Array.from({ length: 3 * LEVELS }, (_, entry) => {
    const position = (Math.floor(entry / 3) / (LEVELS - 1)) * (colours.length - 1);
    const below = channel(Math.floor(position), entry % 3);
    return below + (position % 1) * (channel(Math.ceil(position), entry % 3) - below);
  });
}

/** Interpolate each column of the grid to a fractional `row`. Dry cells get no weight. */
function blendRows(blend, values, explained, columns, row) {
  const below = Math.min(Math.floor(row), values.length / columns - 2);
  blend.weight.fill(0);
  blend.value.fill(0);
  blend.explained.fill(0);
  for (const j of [below, below + 1]) {
    const weight = 1 - Math.abs(row - j);
    for (let i = 0, cell = j * columns; i < columns; i++, cell++) {
      if (Number.isNaN(values[cell])) continue;
      blend.weight[i] += weight;
      blend.value[i] += weight * values[cell];
      blend.explained[i] += weight * (explained[cell] || 0);
    }
  }
}

/**
 * Paint `values` on a sheet's grid, interpolated linearly. Beside land the wet corners share all
 * the weight, so that the colours reach the shore. Below `wellKnown`, the water is stippled.
 */
function paintField(canvas, viewport, sheet, { values, explained, scale, fades, wellKnown }) {
  const { width, height } = viewport;
  Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  const pixels = image.data;
  const table = colourTable(scale);
  const columns = sheet.x.length;
  const levelsPerUnit = (LEVELS - 1) / (scale.high - scale.low);
  const columnAt = Float64Array.from({ length: width }, (_, left) =>
    indexOn(sheet.x, viewport.placeAt(left + 0.5, 0).x),
  );
  const [weights, sums, shares] = [0, 1, 2].map(() => new Float64Array(columns + 1));
  const blend = { weight: weights, value: sums, explained: shares };

  for (let top = 0; top < height; top++) {
    const row = indexOn(sheet.y, viewport.placeAt(0, top + 0.5).y);
    if (Number.isNaN(row)) continue;
    blendRows(blend, values, explained, columns, row);
    for (let left = 0; left < width; left++) {
      if (Number.isNaN(columnAt[left])) continue;
      const i = Math.floor(columnAt[left]);
      const right = columnAt[left] - i;
      const weight = weights[i] + right * (weights[i + 1] - weights[i]);
      if (!(weight > 0)) continue;
      const value = (sums[i] + right * (sums[i + 1] - sums[i])) / weight;
      const share = (shares[i] + right * (shares[i + 1] - shares[i])) / weight;
      const level = 3 * Math.round(clamp((value - scale.low) * levelsPerUnit, 0, LEVELS - 1));
      const opacity = fades ? opacityOf(share) : 1;
      const shade = share < wellKnown && isStipple(left, top) ? STIPPLE_SHADE : 1;
      const pixel = 4 * (top * width + left);
      for (let k = 0; k < 3; k++) {
        pixels[pixel + k] = shade * (PALE[k] + opacity * (table[level + k] - PALE[k]));
      }
      pixels[pixel + 3] = 255;
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

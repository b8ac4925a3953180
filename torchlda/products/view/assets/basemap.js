// What helps the reader to find a place: the land, the graticule and the scale bar.

const METRES_PER_DEGREE = 111195; // of latitude, on a sphere of the Earth's mean radius
const MERIDIAN_GAP = 90; // pixels, at least
const PARALLEL_GAP = 55;
const SCALE_BAR = 45; // pixels, at least
const MARGIN = 10; // pixels between a label and the edge

function drawLand(context, viewport, { rings, shores }) {
  context.beginPath();
  rings.forEach((ring) => traceLine(context, viewport, ring));
  fill(context, colour("land"), 1, "evenodd");
  context.beginPath();
  shores.forEach((shore) => traceLine(context, viewport, shore));
  stroke(context, colour("shore"), 0.7);
}

/** Draw the lines of a map whose axes are degrees or plain metres, and label them at the edges. */
function drawStraightGraticule(context, viewport, kind) {
  const { width, height } = viewport;
  const low = viewport.placeAt(0, height);
  const high = viewport.placeAt(width, 0);
  const inDegrees = kind === "degrees";
  const xs = ticksBetween(low.x, high.x, width / MERIDIAN_GAP);
  let ys = ticksBetween(low.y, high.y, height / PARALLEL_GAP);
  if (inDegrees) ys = ys.filter((lat) => Math.abs(lat) <= 90);

  context.beginPath();
  xs.forEach((x) => traceLine(context, viewport, [x, low.y, x, high.y]));
  ys.forEach((y) => traceLine(context, viewport, [low.x, y, high.x, y]));
  stroke(context, colour("text"), 0.5, 0.15);
  const isClear = (pixel, size) => pixel > 2 * MARGIN && pixel < size - 2 * MARGIN;
  for (const x of xs.filter((each) => isClear(viewport.left(each), width))) {
    const text = inDegrees ? longitudeText(x) : lengthText(x);
    writeLabel(context, text, viewport.left(x), height - MARGIN, "center");
  }
  for (const y of ys.filter((each) => isClear(viewport.top(each), height))) {
    const text = inDegrees ? latitudeText(y) : lengthText(y);
    writeLabel(context, text, MARGIN / 2, viewport.top(y), "left");
  }
}

/** Draw a polar map's parallels and meridians, and label each where it first comes into view. */
function drawPolarGraticule(context, viewport, lines) {
  context.beginPath();
  lines.forEach(({ line }) => traceLine(context, viewport, line));
  stroke(context, colour("text"), 0.5, 0.3);
  const labelled = [];
  const isFree = (left, top) =>
    Math.abs(left - viewport.width / 2) < viewport.width / 2 - 3 * MARGIN &&
    Math.abs(top - viewport.height / 2) < viewport.height / 2 - MARGIN &&
    labelled.every((other) => Math.hypot(left - other.left, top - other.top) > 4 * MARGIN);
  for (const { line, lon, lat } of lines) {
    for (let i = 0; i < line.length; i += 2) {
      const left = viewport.left(line[i]);
      const top = viewport.top(line[i + 1]);
      if (!isFree(left, top)) continue;
      const text = lon === undefined ? latitudeText(lat) : longitudeText(lon);
      writeLabel(context, text, left, top, "center");
      labelled.push({ left, top });
      break;
    }
  }
}

/** Return the metres in one unit of x, at a place whose `y` is given. */
function metresPerUnit(kind, y) {
  return kind === "degrees" ? METRES_PER_DEGREE * Math.cos((y * Math.PI) / 180) : 1;
}

/** Draw a bar of a round length. On axes of degrees, it is true at the middle of the view. */
function drawScaleBar(context, viewport, kind) {
  const metresPerPixel = metresPerUnit(kind, viewport.centre.y) / viewport.xScale;
  const metres = roundNumberAbove(SCALE_BAR * metresPerPixel);
  const right = viewport.width - MARGIN;
  const left = right - metres / metresPerPixel;
  const top = viewport.height - 2.5 * MARGIN;
  context.beginPath();
  context.moveTo(left, top);
  context.lineTo(right, top);
  stroke(context, "white", 4, 0.8);
  stroke(context, colour("text"), 2);
  writeLabel(context, lengthText(metres), (left + right) / 2, top - MARGIN, "center");
}

function drawBasemap(context, viewport, { land, kind, graticule }) {
  drawLand(context, viewport, land);
  if (kind === "polar") drawPolarGraticule(context, viewport, graticule);
  else drawStraightGraticule(context, viewport, kind);
  drawScaleBar(context, viewport, kind);
}

// Reaching the page's elements and colours, and tracing shapes on its canvases.

const FONT = "11px system-ui, sans-serif";

function byId(id) {
  return document.getElementById(id);
}

/** Add an element to a `parent`. Its text is never read as HTML, since it may come from a file. */
function append(parent, tag, text = "") {
  const element = document.createElement(tag);
  element.textContent = text;
  parent.append(element);
  return element;
}

/** Return one of the colours that page.css names. */
function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

/** Return the context of a cleared canvas that fills the map, and counts in the page's pixels. */
function clearedContext(canvas, viewport) {
  canvas.width = Math.round(viewport.width * devicePixelRatio);
  canvas.height = Math.round(viewport.height * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.lineJoin = "round";
  context.font = FONT;
  return context;
}

/** Add a line to the context's path. It is a list of x and y in turn, on the map's axes. */
function traceLine(context, viewport, line) {
  context.moveTo(viewport.left(line[0]), viewport.top(line[1]));
  for (let i = 2; i < line.length; i += 2) {
    context.lineTo(viewport.left(line[i]), viewport.top(line[i + 1]));
  }
}

/** Add a circle to the context's path. Its centre is on the axes, and its radius is in pixels. */
function traceDot(context, viewport, x, y, radius) {
  context.moveTo(viewport.left(x) + radius, viewport.top(y));
  context.arc(viewport.left(x), viewport.top(y), radius, 0, TURN);
}

function stroke(context, style, width, opacity = 1) {
  Object.assign(context, { strokeStyle: style, lineWidth: width, globalAlpha: opacity });
  context.stroke();
  context.globalAlpha = 1;
}

function fill(context, style, opacity = 1, rule = "nonzero") {
  Object.assign(context, { fillStyle: style, globalAlpha: opacity });
  context.fill(rule);
  context.globalAlpha = 1;
}

/** Write a label with a white rim, which keeps it legible over any colour. */
function writeLabel(context, text, left, top, align) {
  Object.assign(context, { textAlign: align, textBaseline: "middle", lineWidth: 3 });
  Object.assign(context, { strokeStyle: "#ffffffcc", fillStyle: colour("text") });
  context.strokeText(text, left, top);
  context.fillText(text, left, top);
}

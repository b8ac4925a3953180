// Diagnostics that have no grid: the transport across a section, and those that are only figures.

/** Add a curve's chart to the page, and return the chart. */
function listCurve({ about, caption, units, times, curve }, chooseDate, forecastFrom) {
  const figure = append(byId("curves"), "figure");
  append(figure, "h2", about);
  const chart = new Chart(append(figure, "div"), chooseDate, forecastFrom);
  append(figure, "figcaption", `${caption} The range and the band are 90 % intervals.`);
  chart.show(times, [curve], units);
  return chart;
}

/** Add a picture to the page, in a box that the reader can fold away. */
function listFigure({ title, picture }) {
  const box = Object.assign(append(byId("curves"), "details"), { open: true });
  append(box, "summary", title);
  Object.assign(append(box, "img"), { srcset: `${picture} 1.6x`, alt: `Figure: ${title}` });
}

/** Draw the section that a curve belongs to. */
function drawSection(context, viewport, { section, label }) {
  context.beginPath();
  traceLine(context, viewport, section);
  stroke(context, "white", 5, 0.8);
  stroke(context, colour("text"), 2.5);
  const [left, top] = [viewport.left(section[0]), viewport.top(section[1])];
  writeLabel(context, label, left, top - MARGIN, "center");
}

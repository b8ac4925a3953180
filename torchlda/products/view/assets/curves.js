// Diagnostics that are one time series and have no grid, such as the transport across a section.

/** Add a curve's chart to the page, and return the chart. */
function listCurve({ about, caption, units, times, curve }, chooseDate, forecastFrom) {
  const figure = append(byId("curves"), "figure");
  append(figure, "h2", about);
  const chart = new Chart(append(figure, "div"), chooseDate, forecastFrom);
  append(figure, "figcaption", `${caption} The band is the 90 % interval.`);
  chart.show(times, [curve], units);
  return chart;
}

/** Draw the section that a curve belongs to. */
function drawSection(context, viewport, { section, label }) {
  context.beginPath();
  traceLine(context, viewport, section);
  stroke(context, "white", 5, 0.8);
  stroke(context, colour("text"), 2.5);
  const [left, top] = [viewport.left(section[0]), viewport.top(section[1])];
  writeLabel(context, label, left + MARGIN, top, "left");
}

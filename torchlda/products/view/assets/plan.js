// A launch plan: its numbered sites on the map, and its table.

const SITE_RADIUS = 9; // pixels
const LONGEST_INSIDE = 2; // characters. A longer name is written beside its site.

function drawPlan(context, viewport, { places, names }) {
  // The first site is drawn last, so that it is never hidden.
  for (let site = names.length - 1; site >= 0; site--) {
    const [x, y] = places.slice(2 * site, 2 * site + 2);
    context.beginPath();
    traceDot(context, viewport, x, y, SITE_RADIUS);
    fill(context, colour("site"));
    stroke(context, colour("text"), 1);
    if (names[site].length > LONGEST_INSIDE) {
      const left = viewport.left(x) + SITE_RADIUS + MARGIN / 2;
      writeLabel(context, names[site], left, viewport.top(y), "left");
      continue;
    }
    Object.assign(context, { fillStyle: colour("text"), textAlign: "center" });
    context.textBaseline = "middle";
    context.fillText(names[site], viewport.left(x), viewport.top(y) + 0.5);
  }
}

/** Fill the table of sites. The button of a site calls `choose` with its place. */
function listPlan({ places, names, columns, rows }, choose) {
  const table = byId("sites");
  const heading = append(table, "tr");
  ["site", ...columns].forEach((name) => append(heading, "th", name));
  rows.forEach((cells, site) => {
    const row = append(table, "tr");
    const button = append(append(row, "td"), "button", names[site]);
    button.title = "Show the current at this site";
    button.onclick = () => choose({ x: places[2 * site], y: places[2 * site + 1] });
    cells.forEach((cell) => append(row, "td", cell));
  });
  byId("plan").hidden = false;
}

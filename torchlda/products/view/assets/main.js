// The page's state (a layer, a date, a point and a view), and the redrawing that follows it.

class Page {
  async open(content) {
    this.content = content;
    this.changes = new Set();
    const sheets = await Promise.all(content.sheets.map((sheet) => new Sheet(sheet).open()));
    const [map] = sheets;
    const [speed] = map.layers;
    Object.assign(this, { map, sheet: map, layer: speed, choices: listLayers(sheets) });
    await map.load(speed);
    this.tracks = content.tracks && (await DrifterTracks.open(content.tracks, content.timeStep));
    this.drift = content.drift && (await Drift.open(content.drift));

    byId("status").hidden = true;
    document.querySelector("main").hidden = false;
    const forecastFrom = map.times[map.forecast.indexOf(true)];
    const dates = datesOf(sheets, content);
    const chooseDate = (date) => this.timeline.moveNear(date);
    this.viewport = new Viewport(byId("map"), content.extent, content.aspect);
    this.flow = new Flow(byId("flow"), this.viewport, map, speed, content.kind);
    this.timeline = new Timeline(dates, forecastFrom, () => this.invalidate("date"));
    this.chart = new Chart(byId("chart"), chooseDate, forecastFrom);
    this.curves = content.curves.map((curve) => listCurve(curve, chooseDate, forecastFrom));
    content.figures.forEach(listFigure);
    this.connectControls();
    listNotes(content.notes);

    // The page opens as near to the end of a drift as the map goes. Otherwise it opens at the
    // map's best time, or at the nearest one that has eddies.
    const best = map.times[map.bestKnownTime];
    const ofEddies = content.eddies?.times;
    const wanted = this.drift?.end ?? ofEddies?.[nearestOn(ofEddies, best)] ?? best;
    const date = clamp(wanted, map.times[0], map.times.at(-1));
    chooseDate(date);
    this.place = map.bestKnownPlace(speed, timeNear(map.times, date), this.tracks?.at(date) ?? []);
    this.invalidate("layer", "view");
  }

  connectControls() {
    const { content, viewport, tracks } = this;
    byId("platforms").textContent = `${content.platform}s`;
    byId("drifter").previousElementSibling.textContent = content.platform;
    const instruments = content.instruments.map(({ name }) => name).join(", ");
    byId("instruments").textContent = `Places of the ${instruments}`;
    const present = { tracks, "whole-tracks": tracks, instruments, doubt: true };
    Object.assign(present, { eddies: content.eddies, drift: content.drift, plan: content.plan });
    for (const [name, isPresent] of Object.entries(present)) {
      byId(`show-${name}`).parentElement.hidden = !isPresent;
      byId(`show-${name}`).onchange = () => this.invalidate("view");
    }
    if (tracks) {
      tracks.labels.forEach((label, i) => (append(byId("drifter"), "option", label).value = i));
      byId("drifter").hidden = byId("drifter").previousElementSibling.hidden = false;
    }
    if (content.plan) listPlan(content.plan, (place) => this.goTo(place));
    if (matchMedia("(prefers-reduced-motion: reduce)").matches) byId("motion").value = "arrows";

    byId("layer").onchange = () => this.chooseLayer().catch(reportFailure);
    byId("motion").onchange = () => this.invalidate("view");
    byId("drifter").onchange = () => this.invalidate("marks");
    const input = byId("go-to");
    input.placeholder = content.kind === "plain" ? "x, y" : "lon, lat";
    input.oninput = () => input.setCustomValidity("");
    input.onkeydown = ({ key }) => {
      if (key === "Enter") this.goToTyped(input);
    };
    followPointers(byId("map"), viewport, this);
    followKeys(byId("map"), viewport, this);
    new ResizeObserver(() => this.invalidate("view")).observe(byId("map"));
  }

  async chooseLayer() {
    const chosen = () => this.choices[byId("layer").value];
    const choice = chosen();
    await choice.sheet.load(choice.layer);
    if (choice !== chosen()) return; // The reader has chosen another meanwhile.
    Object.assign(this, choice);
    const { times } = this.sheet;
    const { date } = this.timeline;
    const isElsewhen = times?.length === 1 || timeNear(times, date) < 0;
    if (isElsewhen) this.timeline.moveNear(times[nearestOn(times, date)]);
    this.invalidate("layer");
  }

  goTo(place) {
    const { x, y } = this.viewport.centre;
    this.place = place;
    this.viewport.reveal(place);
    const hasPanned = x !== this.viewport.centre.x || y !== this.viewport.centre.y;
    this.invalidate("point", hasPanned ? "view" : "marks");
  }

  goToTyped(input) {
    const place = placeFrom(input.value, this.map, this.content.kind);
    if (place && this.map.cellNear(place) >= 0) return this.goTo(place);
    input.setCustomValidity(`Give a place on the map, as two numbers: ${input.placeholder}.`);
    input.reportValidity();
  }

  drifterAt(left, top) {
    const isShown = this.tracks && byId("show-tracks").checked;
    return isShown ? this.tracks.drifterAt(this.viewport, this.timeline.date, left, top) : -1;
  }

  click(left, top) {
    byId("drifter").value = this.drifterAt(left, top);
    this.goTo(this.viewport.placeAt(left, top));
  }

  /** Name the drifter under the pointer. */
  hover(left, top) {
    const drifter = this.drifterAt(left, top);
    const tip = byId("tip");
    tip.hidden = drifter < 0;
    if (drifter < 0) return;
    tip.textContent = this.tracks.labels[drifter];
    tip.style.left = `${clamp(left, 0, this.viewport.width - tip.offsetWidth)}px`;
    tip.style.top = `${Math.max(0, top - tip.offsetHeight - REACH)}px`;
  }

  /** Note that the "layer", "date", "point", "view" or "marks" have changed, and soon redraw. */
  invalidate(...changes) {
    if (!this.changes.size) requestAnimationFrame(() => this.redraw());
    changes.forEach((change) => this.changes.add(change));
    document.body.setAttribute("aria-busy", true);
  }

  redraw() {
    const { changes, sheet, layer, timeline } = this;
    const changed = (...names) => names.some((name) => changes.has(name));
    const { date } = timeline;
    const time = timeNear(sheet.times, date);
    const shown = { sheet, layer, time, cell: sheet.cellNear(this.place) };
    const motion = byId("motion").value;
    this.changes = new Set();
    this.viewport.measure();

    if (changed("layer")) showColourBar(layer);
    if (changed("layer", "date", "view")) this.paint(shown);
    if (changed("date")) this.flow.setTime(timeNear(this.map.times, date));
    // Particles go on through a change of date, so that they flow while the page plays.
    if (changed("view") || (changed("date") && motion === "arrows")) {
      this.flow.restart(motion, byId("show-doubt").checked);
    }
    if (changed("layer", "point")) showSeries(this.chart, shown);
    if (changed("layer", "point", "date")) showValues(shown, this.content);
    if (changed("date")) [this.chart, ...this.curves].forEach((chart) => chart.setDate(date));
    const eddies = byId("show-eddies").checked && this.content.eddies;
    showBanner(shown, date, timeline.isForecast, eddies);
    this.drawInk(shown, date);
    document.body.setAttribute("aria-busy", false);
  }

  paint({ sheet, layer, time }) {
    const showsDoubt = byId("show-doubt").checked;
    const hasTime = time >= 0;
    paintField(byId("field"), this.viewport, sheet, {
      values: sheet.onGrid(hasTime ? sheet.colourValues(layer, time) : () => 0),
      explained: sheet.onGrid(hasTime ? sheet.explainedValues(layer, time) : () => 0),
      scale: hasTime ? layer.scale : BLANK_SCALE,
      fades: showsDoubt && layer.shows !== "uncertainty",
      wellKnown: showsDoubt ? this.content.wellKnown : 0,
    });
  }

  /** Draw all that lies over the colours and the particles. */
  drawInk({ sheet, cell }, date) {
    const { content, viewport, tracks, drift } = this;
    const context = clearedContext(byId("ink"), viewport);
    const shows = (name) => byId(`show-${name}`).checked;
    drawBasemap(context, viewport, content);
    if (shows("instruments")) drawInstruments(context, viewport, content.instruments);
    if (tracks && shows("whole-tracks")) tracks.drawWhole(context, viewport);
    if (tracks && shows("tracks")) tracks.drawPresent(context, viewport, date);
    if (content.eddies && shows("eddies")) {
      drawEddies(context, viewport, content.eddies, date, content.kind);
    }
    content.curves.forEach((curve) => drawSection(context, viewport, curve));
    if (drift && shows("drift")) drift.draw(context, viewport, date);
    if (drift) byId("drift-about").textContent = drift.inWords(date);
    if (content.plan && shows("plan")) drawPlan(context, viewport, content.plan);
    tracks?.drawChosen(context, viewport, date, Number(byId("drifter").value));

    const { x, y } = cell < 0 ? this.place : sheet.placeOf(cell);
    context.beginPath();
    traceDot(context, viewport, x, y, 7);
    stroke(context, "white", 5);
    stroke(context, colour("text"), 2);
  }
}

function reportFailure(error) {
  const advice = "It needs a browser from 2023 or later, and the whole of its file.";
  byId("status").textContent = `This page could not be shown (${error.message}). ${advice}`;
  byId("status").hidden = false;
  console.error(error);
}

async function start() {
  byId("status").textContent = "Unpacking the map…";
  await new Page().open(JSON.parse(byId("content").textContent));
}

start().catch(reportFailure);

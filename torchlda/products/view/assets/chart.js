// A chart of curves against time, each in the band of its 90 % interval. uPlot draws it.

const CHART_HEIGHT = 150; // pixels
const CURVE_COLOURS = ["first-curve", "second-curve"];
const BAND_OPACITY = "30"; // in hexadecimal, after a colour
// For each gap between ticks, in seconds, this has their usual label. Then come the labels of a
// tick that starts a new year, month and day.
const TIME_LABELS = [
  [365 * 86400, "{YYYY}", null, null, null],
  [28 * 86400, "{MMM}", "{MMM} {YYYY}", null, null],
  [86400, "{D} {MMM}", null, null, null],
  [60, "{HH}:{mm}", "{D} {MMM} {HH}:{mm}", null, "{D} {MMM}"],
  [0.001, "{HH}:{mm}:{ss}", null, null, null],
].map((labels) => [...labels, null, null, null, 0]);

class Chart {
  /** A click calls `chooseDate`. The times from `forecastFrom` on, if it is given, are shaded. */
  constructor(element, chooseDate, forecastFrom) {
    Object.assign(this, { element, chooseDate, forecastFrom });
    new ResizeObserver(() => requestAnimationFrame(() => this.plot?.setSize(this.size))).observe(
      element,
    );
  }

  get size() {
    return { width: this.element.clientWidth, height: CHART_HEIGHT };
  }

  clear() {
    this.plot?.destroy();
    this.plot = null;
  }

  /** Show `curves`, each with a `mean`, a `low` and a `high` at the `times`. Null is a gap. */
  show(times, curves, units) {
    this.clear();
    const data = [times.map((time) => time / 1000)];
    const series = [{}];
    const bands = [];
    curves.forEach(({ mean, low, high }, number) => {
      const style = colour(CURVE_COLOURS[number]);
      const edge = { stroke: "transparent", points: { show: false } };
      bands.push({ series: [data.length, data.length + 1], fill: style + BAND_OPACITY });
      data.push(high, low, mean);
      series.push({ ...edge }, { ...edge }, { stroke: style, width: 1.5, points: { size: 4 } });
    });
    const axis = { stroke: colour("quiet"), font: FONT, grid: { width: 1 }, ticks: { size: 4 } };
    const values = (_, ticks) => ticks.map((tick) => numberText(tick));
    const options = {
      ...this.size,
      series,
      bands,
      axes: [
        { ...axis, size: 24, space: 75, values: TIME_LABELS },
        { ...axis, size: 52, space: 22, values, label: units, labelFont: FONT, labelSize: 14 },
      ],
      padding: [8, 20, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false } },
      tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
      hooks: { draw: [(plot) => this.drawMarks(plot)] },
    };
    this.plot = new uPlot(options, data, this.element);
    this.plot.over.onclick = ({ offsetX }) => {
      this.chooseDate(1000 * this.plot.posToVal(offsetX, "x"));
    };
  }

  setDate(date) {
    this.date = date;
    if (this.plot?.status) this.plot.redraw(false);
  }

  /** Shade the forecast, and draw a line at the page's date. */
  drawMarks(plot) {
    const { ctx: context, bbox: box } = plot;
    const leftOf = (date) => plot.valToPos(date / 1000, "x", true);
    context.save();
    context.beginPath();
    context.rect(box.left, box.top, box.width, box.height);
    context.clip();
    if (this.forecastFrom !== undefined) {
      const left = Math.max(leftOf(this.forecastFrom), box.left);
      context.beginPath();
      context.rect(left, box.top, box.width, box.height);
      fill(context, colour("forecast"), 0.08);
      Object.assign(context, { textAlign: "left", textBaseline: "top" });
      context.fillText("forecast", left + 4, box.top + 2);
    }
    context.beginPath();
    context.rect(leftOf(this.date) - devicePixelRatio / 2, box.top, devicePixelRatio, box.height);
    fill(context, colour("text"));
    context.restore();
  }
}

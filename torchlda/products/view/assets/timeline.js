// The time slider, with its date, its mark on the forecast, and the button that plays it.

const PLAY_SECONDS = 40; // for the whole period, if its steps allow
const FASTEST_STEP = 60; // milliseconds
const SLOWEST_STEP = 400;

/** Return the slider's dates: those of the map, and about one a step where its products go on. */
function datesOf([map, ...diagnostics], { drift, eddies, timeStep }) {
  const ofProducts = [...diagnostics, eddies, drift].flatMap((product) => product?.times ?? []);
  const beyond = ofProducts.filter((date) => date < map.times[0] || date > map.times.at(-1));
  const oneInEachStep = new Map(beyond.map((date) => [Math.round(date / timeStep), date]));
  const endsOfDrift = drift ? [drift.times[0], drift.times.at(-1)] : [];
  const dates = new Set([...map.times, ...oneInEachStep.values(), ...endsOfDrift]);
  return [...dates].sort((a, b) => a - b);
}

class Timeline {
  /** The slider steps through `dates`, and calls `onChange` when it has moved. */
  constructor(dates, forecastFrom, onChange) {
    Object.assign(this, { dates, forecastFrom, onChange, slider: byId("time"), timer: null });
    this.slider.max = dates.length - 1;
    this.slider.oninput = () => this.moveTo(this.slider.valueAsNumber);
    byId("play").onclick = () => this.togglePlay();
    byId("play").disabled = dates.length === 1;

    const marks = byId("rail-marks");
    const isShort = dates.at(-1) - dates[0] < 24 * HOUR;
    const markText = (date) => (isShort ? dateText(date).slice(11) : dateText(date).slice(0, 10));
    append(marks, "span", markText(dates[0]));
    const end = append(marks, "span", markText(dates.at(-1)));
    end.className = "last";
    if (forecastFrom !== undefined) {
      const steps = dates.filter((date) => date >= forecastFrom).length - 0.5;
      Object.assign(end, { className: "forecast", textContent: "forecast" });
      end.style.width = `${100 * Math.min(1, steps / (dates.length - 1))}%`;
    }
  }

  get date() {
    return this.dates[this.slider.valueAsNumber];
  }

  get isForecast() {
    return this.date >= this.forecastFrom;
  }

  moveTo(index) {
    this.slider.value = index;
    const text = dateText(this.date);
    this.slider.setAttribute("aria-valuetext", this.isForecast ? `${text}, a forecast` : text);
    byId("date").textContent = text;
    byId("date").classList.toggle("forecast", this.isForecast);
    this.onChange();
  }

  moveBy(steps) {
    this.moveTo(this.slider.valueAsNumber + steps);
  }

  moveNear(date) {
    this.moveTo(nearestOn(this.dates, date));
  }

  togglePlay() {
    const count = this.dates.length;
    const interval = clamp((1000 * PLAY_SECONDS) / count, FASTEST_STEP, SLOWEST_STEP);
    const advance = () => this.moveTo((this.slider.valueAsNumber + 1) % count);
    clearInterval(this.timer);
    this.timer = this.timer === null ? setInterval(advance, interval) : null;
    byId("play").textContent = this.timer === null ? "Play" : "Pause";
    // A screen reader cannot keep up with values that change at every step.
    byId("readout").setAttribute("aria-live", this.timer === null ? "polite" : "off");
  }
}

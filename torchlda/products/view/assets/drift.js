// A drift: its paths, where they are at a time, and the regions that probably hold the object.

class Drift {
  static async open(content) {
    const offsets = await unpackFloats(content.places);
    const stranded = await unpackBytes(content.stranded);
    const places = Float64Array.from(offsets, (offset, i) => offset + content.origin[i % 2]);
    const length = 2 * content.times.length;
    const paths = Array.from({ length: places.length / length }, (_, path) => ({
      line: places.subarray(path * length, (path + 1) * length),
      stranded: stranded.subarray((path * length) / 2, ((path + 1) * length) / 2),
    }));
    return Object.assign(new Drift(), content, { paths });
  }

  get start() {
    return this.isBackward ? this.times.at(-1) : this.times[0];
  }

  get end() {
    return this.isBackward ? this.times[0] : this.times.at(-1);
  }

  /** Return what the key says of the drift at a date. Beyond its ends, an end is shown. */
  inWords(date) {
    const time = nearestOn(this.times, date);
    const hours = Math.abs(this.times[time] - this.start) / HOUR;
    if (!hours) return `starts at ${dateText(this.start)}`;
    const when = `${numberText(hours, 3)} h ${this.isBackward ? "before" : "after"} its start`;
    const regions = this.regions.length ? ", with its 50% and 90% regions" : "";
    const share = this.strandedShare[time];
    return `${when}${regions}${share ? `; ${numberText(100 * share, 3)}% ashore (×)` : ""}`;
  }

  draw(context, viewport, date) {
    const time = nearestOn(this.times, date);
    const style = colour("drift");
    const faint = clamp(2 / Math.sqrt(this.paths.length), 0.1, 0.6);
    for (const { line } of this.paths) {
      context.beginPath();
      traceLine(context, viewport, line.filter(Number.isFinite)); // It is NaN before its release.
      stroke(context, style, 0.8, faint);
    }
    for (const { share, rings } of this.regions.filter((region) => region.time === time)) {
      context.beginPath();
      rings.forEach((ring) => traceLine(context, viewport, ring));
      fill(context, style, 0.12, "evenodd");
      stroke(context, style, share > 0.5 ? 1.2 : 2.2);
    }
    this.drawMembers(context, viewport, time, style);
  }

  /** Draw a dot for each path that is afloat, a cross for each ashore, and a ring at its start. */
  drawMembers(context, viewport, time, style) {
    context.beginPath();
    for (const { line } of this.paths.filter(({ stranded }) => !stranded[time])) {
      traceDot(context, viewport, line[2 * time], line[2 * time + 1], 1.5);
    }
    fill(context, style);

    context.beginPath();
    for (const { line } of this.paths.filter(({ stranded }) => stranded[time])) {
      const [left, top] = [viewport.left(line[2 * time]), viewport.top(line[2 * time + 1])];
      for (const slope of [-3, 3]) {
        context.moveTo(left - 3, top - slope);
        context.lineTo(left + 3, top + slope);
      }
    }
    stroke(context, colour("text"), 1.2);

    context.beginPath();
    for (const { line } of this.paths) {
      const released = line.filter(Number.isFinite);
      const [x, y] = this.isBackward ? released.subarray(-2) : released;
      traceDot(context, viewport, x, y, 4);
    }
    stroke(context, style, 4);
    fill(context, "white");
  }
}

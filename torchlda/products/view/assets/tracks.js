// The drifters: where each is at a time, the tail behind it, and its whole track.

const TAIL_STEPS = 12; // A tail is as long as this many of the map's time steps.
const REACH = 7; // pixels, within which a pointer picks a drifter

class DrifterTracks {
  static async open(content, timeStep) {
    const { origin, pieceStarts, pieceDrifters, names, types } = content;
    const offsets = await unpackFloats(content.fixes);
    const pieces = pieceDrifters.map((drifter, piece) => {
      const line = [];
      const times = [];
      for (let fix = pieceStarts[piece]; fix < pieceStarts[piece + 1]; fix++) {
        line.push(origin[0] + offsets[3 * fix], origin[1] + offsets[3 * fix + 1]);
        times.push(origin[2] + offsets[3 * fix + 2]);
      }
      return { drifter, line, times };
    });
    const labels = names.map((name, i) => (types[i] ? `${name} (${types[i]})` : name));
    return Object.assign(new DrifterTracks(), { pieces, labels, timeStep });
  }

  /** Return the drifters that report within half a step of a date, each with its tail. */
  at(date) {
    const present = [];
    for (const { drifter, line, times } of this.pieces) {
      const nearest = clamp(date, times[0], times.at(-1));
      if (Math.abs(nearest - date) > this.timeStep / 2) continue;
      const index = indexOn(times, nearest);
      const [before, after] = [2 * Math.floor(index), 2 * Math.ceil(index)];
      const x = line[before] + (index % 1) * (line[after] - line[before]);
      const y = line[before + 1] + (index % 1) * (line[after + 1] - line[before + 1]);
      const first = 2 * nearestOn(times, date - TAIL_STEPS * this.timeStep);
      present.push({ drifter, x, y, tail: [...line.slice(first, before + 2), x, y] });
    }
    return present;
  }

  /** Return the number of the drifter that is drawn at a pixel, or -1. */
  drifterAt(viewport, date, left, top) {
    let [nearest, least] = [-1, REACH];
    for (const { drifter, x, y } of this.at(date)) {
      const distance = Math.hypot(viewport.left(x) - left, viewport.top(y) - top);
      if (distance < least) [nearest, least] = [drifter, distance];
    }
    return nearest;
  }

  drawWhole(context, viewport) {
    const style = colour("track");
    for (const { line } of this.pieces) {
      context.beginPath();
      traceLine(context, viewport, line);
      stroke(context, style, 0.6, 0.4);
    }
  }

  drawPresent(context, viewport, date) {
    const present = this.at(date);
    context.beginPath();
    present.forEach(({ tail }) => traceLine(context, viewport, tail));
    stroke(context, colour("drifter"), 1, 0.7);
    context.beginPath();
    present.forEach(({ x, y }) => traceDot(context, viewport, x, y, 2.3));
    stroke(context, "white", 1.2);
    fill(context, colour("drifter"));
  }

  /** Draw the whole track of one drifter boldly, with its name where it is at a date. */
  drawChosen(context, viewport, date, chosen) {
    context.beginPath();
    for (const { line } of this.pieces.filter(({ drifter }) => drifter === chosen)) {
      traceLine(context, viewport, line);
    }
    stroke(context, "white", 4, 0.8);
    stroke(context, colour("track"), 2);
    const now = this.at(date).find(({ drifter }) => drifter === chosen);
    if (!now) return;
    context.beginPath();
    traceDot(context, viewport, now.x, now.y, 4.5);
    stroke(context, "white", 2);
    fill(context, colour("track"));
    const [left, top] = [viewport.left(now.x), viewport.top(now.y)];
    writeLabel(context, this.labels[chosen], left, top - 2 * REACH, "center");
  }
}

/** Mark the places where instruments other than drifters measured. */
function drawInstruments(context, viewport, instruments) {
  for (const { places } of instruments) {
    const radius = clamp(20 / Math.sqrt(places.length), 1, 4); // A few marks may be larger.
    context.beginPath();
    for (let i = 0; i < places.length; i += 2) {
      traceDot(context, viewport, places[i], places[i + 1], radius);
    }
    fill(context, colour("instrument"), 0.7);
  }
}

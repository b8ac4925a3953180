// The fields that share one grid. Only its wet points are stored, and a "point" counts those.

class Sheet {
  constructor(content) {
    Object.assign(this, content);
    this.unpacked = new Map();
    this.read = {}; // For each field that is unpacked, a function of the time and the point.
  }

  /** Unpack the grid. A "cell" counts all its points, row by row from the lowest y. */
  async open() {
    const isWet = await unpackBytes(this.wet);
    this.cells = Int32Array.from(isWet.keys()).filter((cell) => isWet[cell]);
    this.pointOfCell = new Int32Array(isWet.length).fill(-1);
    this.cells.forEach((cell, point) => (this.pointOfCell[cell] = point));
    for (const name of ["lon", "lat", "eastAngle"]) {
      if (this[name]) this[name] = await unpackFloats(this[name]);
    }
    return this;
  }

  /** Unpack the fields of a layer, unless that has been done. */
  async load(layer) {
    const ends = ["", "_std", "_low", "_high"];
    const names = layer.quantities.flatMap(({ name }) => ends.map((end) => name + end));
    const present = [...names, layer.explained].filter((name) => Object.hasOwn(this.fields, name));
    for (const name of present.filter((each) => !this.unpacked.has(each))) {
      const field = unpackField(this.fields[name], this.times?.length ?? 1, this.cells.length);
      this.unpacked.set(name, field.then((read) => (this.read[name] = read)));
    }
    await Promise.all(present.map((name) => this.unpacked.get(name)));
  }

  /** Return a function of the point as an array over the cells, with NaN in the dry ones. */
  onGrid(valueAt) {
    const values = new Float32Array(this.pointOfCell.length).fill(NaN);
    this.cells.forEach((cell, point) => (values[cell] = valueAt(point)));
    return values;
  }

  placeOf(cell) {
    return { x: this.x[cell % this.x.length], y: this.y[Math.floor(cell / this.x.length)] };
  }

  /** Return the nearest wet corner of the cell around a place, else the nearest, or -1 outside. */
  cellNear({ x, y }) {
    const column = indexOn(this.x, x);
    const row = indexOn(this.y, y);
    if (Number.isNaN(column + row)) return -1;
    const corners = [];
    for (const j of [Math.floor(row), Math.ceil(row)]) {
      for (const i of [Math.floor(column), Math.ceil(column)]) {
        corners.push({ cell: j * this.x.length + i, distance: Math.hypot(i - column, j - row) });
      }
    }
    corners.sort((a, b) => a.distance - b.distance);
    return (corners.find(({ cell }) => this.pointOfCell[cell] >= 0) ?? corners[0]).cell;
  }

  /** Return the place that is some grid points along x and along y from another. */
  moved({ x, y }, columns, rows) {
    const along = (axis, value, n) => axis[clamp(nearestOn(axis, value) + n, 0, axis.length - 1)];
    return { x: along(this.x, x, columns), y: along(this.y, y, rows) };
  }

  /** Return where a layer is best known at a time, among some `places` or else everywhere. */
  bestKnownPlace(layer, time, places) {
    const explained = this.onGrid(this.explainedValues(layer, time));
    const cells = places.length ? places.map((place) => this.cellNear(place)) : this.cells;
    const most = cells.reduce((best, cell) => (explained[cell] > best ? explained[cell] : best), 0);
    const best = cells.filter((cell) => explained[cell] >= most);
    return this.placeOf(best[best.length >> 1] ?? 0);
  }

  /** Return the value that a layer's colours show, as a function of the point. */
  colourValues(layer, time) {
    const end = layer.shows === "uncertainty" ? "_std" : "";
    const [first, second] = layer.quantities.map(({ name }) => this.read[name + end]);
    if (layer.shows === "value") return (point) => first(time, point);
    const divisor = layer.shows === "uncertainty" ? Math.SQRT2 : 1;
    return (point) => Math.hypot(first(time, point), second(time, point)) / divisor;
  }

  /** Return the share of the prior's variance that the data remove, as a function of the point. */
  explainedValues(layer, time) {
    const read = this.read[layer.explained];
    return (point) => read(time, point);
  }
}

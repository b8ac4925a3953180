// The direction of the current at one time, as moving particles or as arrows.

const PIXELS_PER_PARTICLE = 110;
const MOST_PARTICLES = 7000;
const TOP_PACE = 70; // pixels a second, of a particle at the top of the scale of speeds
const LIFETIME = 2.5; // seconds, on average
const TRAIL = 0.45; // seconds in which a trail fades by the factor e
const FRAME = 1 / 30; // seconds
const OPACITY_CLASSES = 4; // Particles are drawn in this many batches, each with one opacity.
const ARROW_GAP = 22; // pixels
const ARROW_LENGTH = 1.5 * ARROW_GAP; // at the top of the scale of speeds

class Flow {
  /** The `layer` is that of the speed, on the map's own `sheet`. */
  constructor(canvas, viewport, sheet, layer, kind) {
    Object.assign(this, { canvas, viewport, sheet, layer, kind, particles: [], request: 0 });
  }

  /** Take the current at one of the sheet's times, turned from east and north to the axes. */
  setTime(time) {
    const { sheet, layer } = this;
    this.velocity = null;
    if (time < 0) return;
    const angle = (point) => sheet.eastAngle?.[sheet.cells[point]] ?? 0;
    const u = (point) => sheet.read.u(time, point) / layer.scale.high;
    const v = (point) => sheet.read.v(time, point) / layer.scale.high;
    this.velocity = {
      x: sheet.onGrid((at) => u(at) * Math.cos(angle(at)) - v(at) * Math.sin(angle(at))),
      y: sheet.onGrid((at) => u(at) * Math.sin(angle(at)) + v(at) * Math.cos(angle(at))),
      explained: sheet.onGrid(sheet.explainedValues(layer, time)),
    };
  }

  /** Return the current at a pixel, as a share of the top speed along the screen, or else null. */
  at(left, top) {
    const { sheet, velocity, viewport } = this;
    const place = viewport.placeAt(left, top);
    const column = indexOn(sheet.x, place.x);
    const row = indexOn(sheet.y, place.y);
    if (!velocity || Number.isNaN(column + row)) return null;
    let [total, right, up, explained] = [0, 0, 0, 0];
    for (let j = Math.floor(row); j <= Math.ceil(row); j++) {
      for (let i = Math.floor(column); i <= Math.ceil(column); i++) {
        const cell = j * sheet.x.length + i;
        if (Number.isNaN(velocity.x[cell])) continue;
        const weight = (1 - Math.abs(i - column)) * (1 - Math.abs(j - row));
        total += weight;
        right += weight * velocity.x[cell];
        up += weight * velocity.y[cell];
        explained += weight * velocity.explained[cell];
      }
    }
    if (!total) return null;
    // Away from the middle latitude, axes of degrees stretch eastward distances.
    const stretch = viewport.xScale / viewport.yScale / this.shrinkage(place.y);
    const opacity = this.fades ? opacityOf(explained / total) : 1;
    return { right: (stretch * right) / total, down: -up / total, opacity };
  }

  /** Return the length on the ground of a unit of x, over that of a unit of y. */
  shrinkage(y) {
    return metresPerUnit(this.kind, y) / metresPerUnit(this.kind, 0);
  }

  /** Clear the canvas and draw anew. The `motion` is "particles", "arrows" or "none". */
  restart(motion, fades) {
    this.fades = fades;
    cancelAnimationFrame(this.request);
    const { width, height } = this.viewport;
    this.context = clearedContext(this.canvas, this.viewport);
    if (motion === "arrows") this.drawArrows();
    if (motion !== "particles") return;
    const length = Math.min(MOST_PARTICLES, (width * height) / PIXELS_PER_PARTICLE);
    this.particles = Array.from({ length }, () => this.newParticle());
    let before = -Infinity;
    const animate = (now) => {
      this.request = requestAnimationFrame(animate);
      const seconds = (now - before) / 1000;
      if (seconds < 0.9 * FRAME) return;
      before = now;
      this.advance(Math.min(seconds, 2 * FRAME));
    };
    this.request = requestAnimationFrame(animate);
  }

  newParticle() {
    const { width, height } = this.viewport;
    const life = 2 * LIFETIME * Math.random();
    return { left: width * Math.random(), top: height * Math.random(), life };
  }

  /** Fade the trails, and move each particle by the midpoint rule, which keeps it in an eddy. */
  advance(seconds) {
    const { context, viewport, particles } = this;
    context.globalCompositeOperation = "destination-out";
    context.beginPath();
    context.rect(0, 0, viewport.width, viewport.height);
    fill(context, "black", 1 - Math.exp(-seconds / TRAIL));
    context.globalCompositeOperation = "source-over";

    const pace = TOP_PACE * seconds;
    const batches = Array.from({ length: OPACITY_CLASSES }, () => new Path2D());
    particles.forEach((particle, number) => {
      const { left, top } = particle;
      const here = this.at(left, top);
      const flow = here && this.at(left + (pace * here.right) / 2, top + (pace * here.down) / 2);
      particle.life -= seconds;
      if (particle.life < 0) particles[number] = this.newParticle();
      if (!flow) return; // It waits out its life, or else a small sea would collect them all.
      particle.left += pace * flow.right;
      particle.top += pace * flow.down;
      const batch = batches[Math.round(flow.opacity * OPACITY_CLASSES) - 1];
      batch.moveTo(left, top);
      batch.lineTo(particle.left, particle.top);
    });
    Object.assign(context, { strokeStyle: colour("flow"), lineWidth: 1 });
    batches.forEach((batch, number) => {
      context.globalAlpha = (number + 1) / OPACITY_CLASSES;
      context.stroke(batch);
    });
  }

  drawArrows() {
    const { context, viewport } = this;
    const style = colour("flow");
    for (let top = ARROW_GAP / 2; top < viewport.height; top += ARROW_GAP) {
      for (let left = ARROW_GAP / 2; left < viewport.width; left += ARROW_GAP) {
        const flow = this.at(left, top);
        if (!flow) continue;
        const half = (ARROW_LENGTH * Math.hypot(flow.right, flow.down)) / 2;
        const head = Math.min(4, half);
        context.save();
        context.translate(left, top);
        context.rotate(Math.atan2(flow.down, flow.right));
        context.beginPath();
        context.moveTo(-half, 0);
        context.lineTo(half, 0);
        context.moveTo(half - head, -head / 2);
        context.lineTo(half, 0);
        context.lineTo(half - head, head / 2);
        stroke(context, style, 1, flow.opacity);
        context.restore();
      }
    }
  }
}

// Which part of the map's axes is on the screen.

const MOST_ZOOM = 200;
const LEAST_ZOOM = 0.5;

class Viewport {
  /** The `extent` is the west, south, east and north of the whole view. */
  constructor(element, extent, aspect) {
    Object.assign(this, { element, extent, aspect });
    const [west, south, east, north] = extent;
    element.style.aspectRatio = (east - west) / ((north - south) * aspect);
    this.home();
  }

  home() {
    const [west, south, east, north] = this.extent;
    this.centre = { x: (west + east) / 2, y: (south + north) / 2 };
    this.zoom = 1;
    this.measure();
  }

  /** Take the element's size, and set the pixels for each unit of x and of y. */
  measure() {
    const [west, south, east, north] = this.extent;
    this.width = Math.max(this.element.clientWidth, 1);
    this.height = Math.max(this.element.clientHeight, 1);
    const toFit = Math.min(this.width / (east - west), this.height / (north - south) / this.aspect);
    this.xScale = this.zoom * toFit;
    this.yScale = this.xScale * this.aspect;
  }

  left(x) {
    return this.width / 2 + (x - this.centre.x) * this.xScale;
  }

  top(y) {
    return this.height / 2 - (y - this.centre.y) * this.yScale;
  }

  placeAt(left, top) {
    const x = this.centre.x + (left - this.width / 2) / this.xScale;
    const y = this.centre.y - (top - this.height / 2) / this.yScale;
    return { x, y };
  }

  /** Move the map by some pixels. The centre of the view stays within the extent. */
  pan(right, down) {
    const [west, south, east, north] = this.extent;
    this.centre.x = clamp(this.centre.x - right / this.xScale, west, east);
    this.centre.y = clamp(this.centre.y + down / this.yScale, south, north);
  }

  /** Zoom by a factor, about a pixel that stays where it is. */
  zoomBy(factor, left = this.width / 2, top = this.height / 2) {
    const { x, y } = this.placeAt(left, top);
    this.zoom = clamp(this.zoom * factor, LEAST_ZOOM, MOST_ZOOM);
    this.measure();
    this.pan(left - this.left(x), top - this.top(y));
  }

  /** Centre the view on a place, if that is off the screen. */
  reveal({ x, y }) {
    const right = this.width / 2 - this.left(x);
    const down = this.height / 2 - this.top(y);
    const isOff = Math.abs(right) > this.width / 2 + 1 || Math.abs(down) > this.height / 2 + 1;
    if (isOff) this.pan(right, down);
  }
}

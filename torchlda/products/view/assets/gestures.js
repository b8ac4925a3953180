// The mouse, the fingers and the keyboard on the map.

const CLICK_SLOP = 5; // pixels that a pointer may move in a click
const ZOOM_STEP = 1.6;
const WHEEL_PIXELS = 400; // of scrolling, which zoom by the factor e
const LINE_PIXELS = 30; // Some browsers count scrolling in lines.
const LONG_STEP = 10; // grid points or times, with the Shift key
const ARROW_KEYS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };

/** Let one pointer pan or click, and two pinch. The `page` is told of what happens. */
function followPointers(element, viewport, page) {
  const pointers = new Map();
  let travel = 0;
  const pixelOf = ({ clientX, clientY }) => {
    const { left, top } = element.getBoundingClientRect();
    return [clientX - left - element.clientLeft, clientY - top - element.clientTop];
  };

  element.onpointerdown = (event) => {
    if (event.button !== 0 || event.target.closest("button")) return;
    travel = pointers.size ? Infinity : 0;
    pointers.set(event.pointerId, pixelOf(event));
    element.setPointerCapture(event.pointerId);
  };
  element.onpointermove = (event) => {
    const [left, top] = pixelOf(event);
    if (!pointers.has(event.pointerId)) return page.hover(left, top);
    const [oldLeft, oldTop] = pointers.get(event.pointerId);
    travel += Math.hypot(left - oldLeft, top - oldTop);
    pointers.set(event.pointerId, [left, top]);
    if (travel <= CLICK_SLOP) return;
    const [, other] = [...pointers].find(([id]) => id !== event.pointerId) ?? [];
    if (other) {
      const span = (x, y) => Math.max(Math.hypot(x - other[0], y - other[1]), 1);
      viewport.zoomBy(span(left, top) / span(oldLeft, oldTop), ...other);
    } else {
      viewport.pan(left - oldLeft, top - oldTop);
    }
    page.invalidate("view");
  };
  element.onpointerup = (event) => {
    if (pointers.delete(event.pointerId) && travel <= CLICK_SLOP) page.click(...pixelOf(event));
  };
  element.onpointercancel = (event) => pointers.delete(event.pointerId);
  element.onpointerleave = () => page.hover(NaN, NaN);
  element.onwheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? LINE_PIXELS : 1);
    viewport.zoomBy(Math.exp(-pixels / WHEEL_PIXELS), ...pixelOf(event));
    page.invalidate("view");
  };
}

/** Give the zoom buttons, and the keys on the map, their actions. */
function followKeys(element, viewport, page) {
  const zoomBy = (factor) => {
    viewport.zoomBy(factor);
    page.invalidate("view");
  };
  const zoomAtPoint = (factor) => {
    zoomBy(factor);
    viewport.reveal(page.place);
  };
  const home = () => {
    viewport.home();
    page.invalidate("view");
  };
  byId("zoom-in").onclick = () => zoomBy(ZOOM_STEP);
  byId("zoom-out").onclick = () => zoomBy(1 / ZOOM_STEP);
  byId("zoom-home").onclick = home;

  const actions = new Map([
    ["+", () => zoomAtPoint(ZOOM_STEP)],
    ["=", () => zoomAtPoint(ZOOM_STEP)],
    ["-", () => zoomAtPoint(1 / ZOOM_STEP)],
    ["0", home],
    [",", () => page.timeline.moveBy(-1)],
    [".", () => page.timeline.moveBy(1)],
    ["<", () => page.timeline.moveBy(-LONG_STEP)],
    [">", () => page.timeline.moveBy(LONG_STEP)],
  ]);
  for (const [key, [right, up]] of Object.entries(ARROW_KEYS)) {
    actions.set(key, ({ shiftKey }) => {
      const length = shiftKey ? LONG_STEP : 1;
      page.goTo(page.sheet.moved(page.place, length * right, length * up));
    });
  }
  element.onkeydown = (event) => {
    if (!actions.has(event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    actions.get(event.key)(event);
  };
}

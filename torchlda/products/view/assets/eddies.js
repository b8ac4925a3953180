// The eddies that the diagnostics found: a circle for each, and the track of its centre.

/** Draw the eddies of the time that is nearest to a date. Each is faint if it is in doubt. */
function drawEddies(context, viewport, { times, found }, date, kind) {
  const time = timeNear(times, date);
  for (const { x, y, radius, isClockwise, chance, track } of found[time] ?? []) {
    const style = colour(isClockwise ? "clockwise" : "anticlockwise");
    const opacity = Math.max(chance, FAINTEST);
    const units = radius / metresPerUnit(kind, y);
    const tall = (radius / metresPerUnit(kind, 0)) * viewport.yScale;
    context.beginPath();
    context.ellipse(viewport.left(x), viewport.top(y), units * viewport.xScale, tall, 0, 0, TURN);
    stroke(context, "white", 4, 0.6 * opacity);
    stroke(context, style, 2, opacity);

    const earlier = found.slice(0, time + 1).flat();
    const centres = earlier.filter((eddy) => eddy.track === track);
    context.beginPath();
    traceLine(context, viewport, centres.flatMap((eddy) => [eddy.x, eddy.y]));
    traceDot(context, viewport, x, y, 1);
    stroke(context, style, 1.5, opacity);
  }
}

// Charts that several views share.

import { h, notice, number } from "./elements.js";
import { Axes, COLOURS, ticks } from "./viewer.js";

/** Handlers for a canvas, whose `press(event, axes)` returns what a `move` and the `end` do. */
export function dragging(press) {
  return {
    onpointerdown(event) {
      event.target.setPointerCapture(event.pointerId);
      event.target.drag = press(event, event.target.axes);
    },
    onpointermove: (event) => event.target.drag?.move?.(event),
    onpointerup(event) {
      event.target.drag?.end?.(event);
      event.target.drag = null;
    },
  };
}

/** A canvas, on which `draw` returns the axes that it has drawn. */
export function chart(id, label, draw, press = null) {
  const paint = (canvas) => canvas.clientWidth && Object.assign(canvas, { axes: draw(canvas) });
  return h("canvas", {
    id,
    role: "img",
    "aria-label": label,
    class: press && "drag",
    paint,
    ...(press && dragging(press)),
  });
}

/** Ticks at powers of ten of a time in milliseconds, between two logarithms of seconds. */
export function decades(low, high, pixels) {
  const marks = [],
    every = Math.ceil((50 * (high - low)) / pixels);
  for (let k = Math.floor(low); k <= high; k++) {
    for (const factor of high - low < 1.8 ? [1, 2, 5] : [1]) {
      const at = k + Math.log10(factor);
      if (at >= low && at <= high && k % every === 0)
        marks.push([at, number(factor * 10 ** (k + 3))]);
    }
  }
  return marks;
}

export const colourOf = (name) =>
  name === "closed" ? COLOURS.closed : name === "first latency" ? COLOURS.text : COLOURS.open;

/** A histogram in log time with square-root counts, under its curves and their sum. */
export function drawDwells(canvas, name, { edges, counts, times, curves }) {
  const logs = edges.map(Math.log10),
    total = times.map((_, k) => curves.reduce((sum, curve) => sum + curve[k], 0));
  const highest = Math.max(...counts, 1),
    top = 1.12 * Math.sqrt(Math.min(Math.max(highest, ...total), 2.5 * highest));
  const axes = new Axes(canvas, [logs[0] - 0.12, logs.at(-1) + 0.12], [0, top]);
  const roots = ticks(0, top, axes.height / 40).map(([root]) => [root, number(root ** 2)]);
  const title = name === "first latency" ? "First latency (ms)" : "Apparent duration (ms)";
  axes.frame(
    title,
    decades(axes.across[0], axes.across[1], axes.width),
    "Dwells per bin (√ scale)",
    roots,
  );
  const steps = counts.flatMap((count, k) => [
    [logs[k], Math.sqrt(count)],
    [logs[k + 1], Math.sqrt(count)],
  ]);
  axes.line([[logs[0], 0], ...steps, [logs.at(-1), 0]], colourOf(name));
  Object.assign(axes.pen, { fillStyle: `${colourOf(name)}30` }).fill();
  const points = (curve) =>
    curve.map((count, k) => [Math.log10(times[k]), Math.sqrt(Math.max(count, 0))]);
  if (curves.length > 1)
    for (const curve of curves) axes.line(points(curve), COLOURS.ideal, 1, [4, 3]);
  axes.line(points(total), COLOURS.ideal, 2);
  return axes;
}

export const capital = (text) => text[0].toUpperCase() + text.slice(1);

/** Each class's histogram under the density that a mechanism predicts. */
export function densities(found) {
  const one = ([name, own], k) =>
    h(
      "figure",
      {},
      h("figcaption", {}, `${capital(own.title)} (n = ${number(own.dwells)})`),
      own.error && notice(own.error),
      chart(`density-${k}`, own.title, (canvas) => drawDwells(canvas, name, own)),
    );
  return h("div.figures", {}, Object.entries(found).map(one));
}

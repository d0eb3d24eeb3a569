// The trace viewer, and the axes that it draws on. The review page and the app share them.

// From Okabe and Ito's palette, which the colour-blind can tell apart.
export const COLOURS = {
  current: "#3a434c",
  ideal: "#d55e00",
  closed: "#0072b2",
  open: "#009e73",
  unusable: "#f6dfa8",
  faint: "#b9c0c8",
  text: "#59636e",
  chosen: "#0072b226",
};

const FEWEST_SAMPLES = 10;

/** Round values between two limits, about `count` of them, each with its label. */
export function ticks(low, high, count) {
  const rough = (high - low) / count,
    power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  /** @type {any[][]} */
  const marks = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) {
    marks.push([k * step, digits > 7 ? (k * step).toPrecision(3) : (k * step).toFixed(digits)]);
  }
  return marks;
}

export class Axes {
  /** Clears the canvas. `across` and `up` are pairs of limits. */
  constructor(canvas, across, up, bottom = 38) {
    const ratio = window.devicePixelRatio || 1;
    canvas.width = canvas.clientWidth * ratio;
    canvas.height = canvas.clientHeight * ratio;
    this.pen = canvas.getContext("2d");
    this.pen.scale(ratio, ratio);
    this.pen.font = "12px system-ui, sans-serif";
    this.pen.lineJoin = "round";
    this.across = across;
    this.up = up;
    this.left = 64;
    this.top = 6;
    this.width = Math.max(canvas.clientWidth - this.left - 16, 10);
    this.height = canvas.clientHeight - this.top - bottom;
  }

  x(value) {
    return this.left + (this.width * (value - this.across[0])) / (this.across[1] - this.across[0]);
  }
  y(value) {
    return this.top + (this.height * (this.up[1] - value)) / (this.up[1] - this.up[0]);
  }
  valueAt(x) {
    return this.across[0] + ((this.across[1] - this.across[0]) * (x - this.left)) / this.width;
  }
  heightAt(y) {
    return this.up[1] - ((this.up[1] - this.up[0]) * (y - this.top)) / this.height;
  }

  /** Draws ticks and titles, and then keeps all later drawing inside the axes. */
  frame(acrossTitle, acrossTicks, upTitle, upTicks = ticks(...this.up, this.height / 45)) {
    const pen = this.pen,
      base = this.top + this.height;
    pen.fillStyle = COLOURS.text;
    pen.strokeStyle = COLOURS.faint;
    pen.strokeRect(this.left, this.top, this.width, this.height);
    pen.textAlign = "center";
    for (const [value, label] of acrossTicks) {
      pen.fillRect(this.x(value), base, 1, 4);
      pen.fillText(label, this.x(value), base + 16);
    }
    pen.fillText(acrossTitle, this.left + this.width / 2, base + 33);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(upTitle, -this.top - this.height / 2, 12);
    pen.restore();
    pen.textAlign = "right";
    for (const [value, label] of upTicks) {
      pen.fillRect(this.left - 4, this.y(value), 4, 1);
      pen.fillText(label, this.left - 7, this.y(value) + 4);
    }
    pen.beginPath();
    pen.rect(this.left, this.top, this.width, this.height);
    pen.clip();
    return this;
  }

  /** Joins points, with a gap wherever one has no value. */
  line(points, colour, width = 1, dashes = []) {
    let lifted = true;
    this.pen.beginPath();
    for (const [across, up] of points) {
      if (Number.isFinite(up)) this.pen[lifted ? "moveTo" : "lineTo"](this.x(across), this.y(up));
      lifted = !Number.isFinite(up);
    }
    this.pen.setLineDash(dashes);
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: width }).stroke();
  }

  dots(points, colour) {
    this.pen.fillStyle = colour;
    for (const [across, up] of points.filter((point) => Number.isFinite(point[1]))) {
      this.pen.beginPath();
      this.pen.arc(this.x(across), this.y(up), 2.5, 0, 2 * Math.PI);
      this.pen.fill();
    }
  }

  /** A label on a coloured ground, whose right end is at a place in pixels. */
  tag(text, x, y, colour) {
    const width = this.pen.measureText(text).width + 12;
    this.pen.fillStyle = colour;
    this.pen.beginPath();
    this.pen.roundRect(x - width, y - 9, width, 18, 4);
    this.pen.fill();
    Object.assign(this.pen, { fillStyle: "#fff", textAlign: "right" }).fillText(text, x - 6, y + 4);
  }

  band(first, last, colour, height = this.height) {
    this.pen.fillStyle = colour;
    const width = Math.max(this.x(last) - this.x(first), 1.5);
    this.pen.fillRect(this.x(first), this.top + this.height - height, width, height);
  }
}

/** The index of the last of some rising values that is not above `value`. */
export function lastNotAbove(values, value) {
  let low = 0,
    high = values.length - 1;
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (values[middle] <= value) low = middle;
    else high = middle - 1;
  }
  return low;
}

export function limitsOf(values, margin = 0.06) {
  const known = values.filter(Number.isFinite);
  const low = known.reduce((a, b) => Math.min(a, b), known[0] ?? 0);
  const high = known.reduce((a, b) => Math.max(a, b), known[0] ?? 0);
  const room = margin * (high - low || Math.abs(high) || 1);
  return [low - room, high + room];
}

/** The title and ticks of an axis of samples: in time, or in sweeps if it has several. */
export function timeAxis(data, first, last, pixels) {
  const { offsets, sweeps } = data;
  const [early, late] = [first, last - 1].map((sample) => lastNotAbove(offsets, sample));
  if (late - early > 2) {
    const every = Math.ceil((late - early) / (pixels / 45)),
      marks = [];
    for (let k = early; k <= late; k += every) {
      if (offsets[k] >= first) marks.push([offsets[k], String(sweeps[k])]);
    }
    return ["Sweep", marks];
  }
  const timeOf = (sample, sweep) => data.starts[sweep] + (sample - offsets[sweep]) * data.sampling;
  const inSeconds = timeOf(Math.min(last, offsets[early + 1]), early) >= 1;
  const factor = inSeconds ? 1 : 1000,
    marks = [];
  for (let k = early; k <= late; k++) {
    const from = Math.max(first, offsets[k]),
      to = Math.min(last, offsets[k + 1] - 1);
    const count = ((pixels / 110) * (to - from)) / (last - first);
    if (count < 0.5) continue;
    for (const [time, label] of ticks(timeOf(from, k) * factor, timeOf(to, k) * factor, count)) {
      marks.push([offsets[k] + (time / factor - data.starts[k]) / data.sampling, label]);
    }
  }
  const which =
    early === late ? `sweep ${sweeps[early]}` : `sweeps ${sweeps[early]} to ${sweeps[late]}`;
  return [`Time (${inSeconds ? "s" : "ms"})${sweeps.length > 1 ? ` in ${which}` : ""}`, marks];
}

/** The all-points histogram, with a line at each of the `levels`. */
export function drawAmplitudes(canvas, { histogram: { limits, counts }, unit }, levels) {
  const size = (limits[1] - limits[0]) / counts.length;
  const top = Math.log10(Math.max(...counts, 10)) + 0.3,
    decades = [];
  for (let k = 0; k <= top; k++) decades.push([k, k < 5 ? String(10 ** k) : `1e${k}`]);
  const axes = new Axes(canvas, limits, [-0.3, top]);
  const every = Math.ceil((18 * decades.length) / axes.height),
    few = decades.filter((_, k) => k % every === 0);
  axes.frame(
    `Cleaned current (${unit})`,
    ticks(limits[0], limits[1], Math.min(7, axes.width / 40)),
    "Samples",
    few,
  );
  counts.forEach((count, k) => {
    const height = count ? axes.y(-0.3) - axes.y(Math.log10(count)) : 0;
    axes.band(limits[0] + k * size, limits[0] + (k + 1.2) * size, COLOURS.faint, height);
  });
  for (const [level, current] of levels.entries())
    axes.band(current, current, level ? COLOURS.open : COLOURS.closed);
  return axes;
}

/** Adds the least and the most value of some samples to a line, the nearer one first. */
export function addRange(points, at, low, high) {
  const previous = points.length ? points.at(-1)[1] : low;
  const pair = Math.abs(low - previous) <= Math.abs(high - previous) ? [low, high] : [high, low];
  for (const value of low === high ? [low] : pair) points.push([at, value]);
}

/**
 * A zoomed view and an overview of a trace, and what the mouse and the keys do to them.
 *
 * `data` describes the trace. `linesOf(first, last, pixels, shown)` gives the points of the
 * `current`, the `ideal` one and the `baseline`, and the `unusable` spans, now or as a promise.
 */
export class TraceViewer {
  constructor(canvas, overview, data, linesOf) {
    this.canvas = canvas;
    this.overview = overview;
    this.data = data;
    this.linesOf = linesOf;
    this.first = data.busy[0];
    this.last = data.busy[1] - 1;
    this.shown = "cleaned";
    this.lines = this.whole = { current: [], ideal: [], baseline: [], unusable: [] };
    this.selection = this.axes = this.overviewAxes = this.drag = null;
    this.waiting = this.outdated = false;
    /** Called after each drawing, to add to it. */
    this.ondraw = () => {};
    /** Called with the ends of a stretch that was dragged over. */
    this.onselect = (first, last) => this.show(first, last);
    /** May take a press of the button, by returning what a `move` and its `end` do. */
    this.onpress = (_event) => null;
    this.listen();
  }

  /** Asks for all the lines again, as after a change of size or of data. */
  refresh() {
    const take = (lines) => {
      this.whole = lines ?? this.whole;
      this.draw();
    };
    const lines = this.linesOf(0, this.data.length, this.overview.clientWidth, "recorded");
    this.show(this.first, this.last);
    if (lines instanceof Promise) lines.then(take);
    else take(lines);
  }

  show(first, last) {
    const size = Math.min(Math.max(last - first, FEWEST_SAMPLES), this.data.length);
    this.first = Math.min(Math.max((first + last - size) / 2, 0), this.data.length - size);
    this.last = this.first + size;
    // One request is under way at a time. Until it ends, the last lines move with the view.
    this.outdated = this.waiting;
    if (!this.waiting) {
      const lines = this.linesOf(this.first, this.last, this.canvas.clientWidth, this.shown);
      this.waiting = lines instanceof Promise;
      if (lines instanceof Promise) lines.then((found) => this.receive(found));
      else this.lines = lines;
    }
    this.draw();
  }

  receive(lines) {
    this.lines = lines ?? this.lines;
    this.waiting = false;
    if (this.outdated) this.show(this.first, this.last);
    else this.draw();
  }

  /** Shows a stretch with some room on each side. */
  showAround(first, last, least = 200) {
    const room = Math.max(last - first, least);
    this.show(first - room, last + room);
  }

  zoom(factor, about = (this.first + this.last) / 2) {
    const by = Math.max(factor, FEWEST_SAMPLES / (this.last - this.first));
    this.show(about + by * (this.first - about), about + by * (this.last - about));
  }

  move(share) {
    const distance = share * (this.last - this.first);
    this.show(this.first + distance, this.last + distance);
  }

  key(event) {
    const action = {
      ArrowLeft: () => this.move(-0.8),
      ArrowRight: () => this.move(0.8),
      "+": () => this.zoom(0.5),
      "=": () => this.zoom(0.5),
      "-": () => this.zoom(2),
      0: () => this.show(0, this.data.length),
    }[event.key];
    if (!event.ctrlKey && !event.metaKey && !event.altKey) action?.();
  }

  draw() {
    if (!this.canvas.clientWidth) return;
    this.drawTrace();
    this.drawOverview();
    this.ondraw();
  }

  drawTrace() {
    const { first, last, data } = this,
      { current, ideal, baseline, unusable } = this.lines;
    const pixels = this.canvas.clientWidth,
      base = baseline[0]?.[1] ?? 0;
    const heights = [...current, ...ideal, ...baseline].map((point) => point[1]);
    const steps = data.ideal.slice(0, this.shown === "cleaned" && !data.refused ? undefined : 2);
    const axes = new Axes(
      this.canvas,
      [first, last],
      limitsOf(heights.concat(steps.map((step) => base + step))),
    );
    const [title, marks] = timeAxis(data, first, last, axes.width);
    if (data.unit) axes.frame(title, marks, `Current (${data.unit})`);
    else
      axes.frame(
        title,
        marks,
        "Level",
        data.ideal.map((level) => [level, String(level)]),
      );
    for (const [from, to] of unusable) axes.band(from - 0.5, to - 0.5, COLOURS.unusable);
    if (this.selection)
      axes.band(Math.min(...this.selection), Math.max(...this.selection), COLOURS.chosen);
    const sweep = lastNotAbove(data.offsets, first) + 1;
    for (const offset of data.offsets.slice(sweep, sweep + 200))
      axes.band(offset - 0.5, offset - 0.5, COLOURS.faint);
    axes.line(current, COLOURS.current);
    axes.line(baseline, COLOURS.closed, 1.5);
    const roomy = last - first < 2 * pixels;
    const stairs = roomy
      ? ideal.flatMap(([at, value]) => [
          [at - 0.5, value],
          [at + 0.5, value],
        ])
      : ideal;
    if (!data.refused)
      axes.line(stairs, COLOURS.ideal + (last - first < 20 * pixels ? "" : "90"), roomy ? 1.5 : 1);
    if (last - first < pixels / 7)
      axes.dots(
        current.filter(([at]) => this.hasSample(at)),
        COLOURS.current,
      );
    this.axes = axes;
  }

  /** Whether a point of the current is a sample, and not the range of several. */
  hasSample(at) {
    return Number.isInteger(at);
  }

  drawOverview() {
    const { current, ideal, baseline, unusable } = this.whole,
      points = current.length ? current : ideal;
    const up = limitsOf(points.map((point) => point[1]));
    const axes = new Axes(this.overview, [0, this.data.length], up, 4).frame(
      "",
      [],
      "Overview",
      this.data.unit ? undefined : [],
    );
    for (const [from, to] of unusable) axes.band(from - 0.5, to - 0.5, COLOURS.unusable);
    axes.line(points, "#8c959f");
    axes.line(baseline, COLOURS.closed, 1.5);
    axes.band(this.first, this.last, COLOURS.chosen);
    for (const edge of [this.first, this.last]) axes.band(edge, edge, COLOURS.closed);
    this.overviewAxes = axes;
  }

  /** A drag that marks a stretch, and then gives it to `onselect`. */
  selecting(start) {
    const from = this.axes.valueAt(start.offsetX);
    return {
      move: (event) => {
        this.selection = [from, this.axes.valueAt(event.offsetX)];
        this.draw();
      },
      end: (event) => {
        const [first, last] = [from, this.axes.valueAt(event.offsetX)].sort((a, b) => a - b);
        this.selection = null;
        this.draw();
        const isDrag = Math.abs(event.offsetX - start.offsetX) > 4;
        if (isDrag) this.onselect(Math.max(first, 0), Math.min(last, this.data.length));
      },
    };
  }

  panning(start) {
    const held = this.axes.valueAt(start.offsetX);
    return {
      move: (event) =>
        this.move((held - this.axes.valueAt(event.offsetX)) / (this.last - this.first)),
    };
  }

  listen() {
    const { canvas, overview } = this;
    canvas.onwheel = (event) => {
      event.preventDefault();
      if (Math.abs(event.deltaX) > Math.abs(event.deltaY))
        this.move(event.deltaX / canvas.clientWidth);
      else if (event.deltaY)
        this.zoom(event.deltaY > 0 ? 1.4 : 1 / 1.4, this.axes.valueAt(event.offsetX));
    };
    canvas.onpointerdown = (event) => {
      if (event.button) return;
      canvas.setPointerCapture(event.pointerId);
      this.drag = event.shiftKey
        ? this.panning(event)
        : (this.onpress(event) ?? this.selecting(event));
    };
    canvas.onpointermove = (event) => this.drag?.move?.(event);
    canvas.onpointerup = (event) => {
      const { drag } = this;
      this.drag = null;
      drag?.end?.(event);
    };
    canvas.ondblclick = () => this.show(0, this.data.length);
    overview.onpointerdown = overview.onpointermove = (event) => {
      if (!event.buttons) return;
      const middle = this.overviewAxes.valueAt(event.offsetX),
        half = (this.last - this.first) / 2;
      this.show(middle - half, middle + half);
    };
  }
}

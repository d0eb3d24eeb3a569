"use strict";
// Axes on a canvas.

const COLOURS = {
  current: "#3a434c", ideal: "#d62728", closed: "#9467bd", open: "#2ca02c",
  unusable: "#f6dfa8", faint: "#b9c0c8", text: "#59636e",
};

/** Round values between two limits, about `count` of them, each with its label. */
function ticks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9)), marks = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) {
    marks.push([k * step, digits > 7 ? (k * step).toPrecision(3) : (k * step).toFixed(digits)]);
  }
  return marks;
}

class Axes {
  /** Clears the canvas. `across` and `up` are pairs of limits. */
  constructor(canvas, across, up, bottom = 38) {
    const ratio = window.devicePixelRatio || 1;
    canvas.width = canvas.clientWidth * ratio;
    canvas.height = canvas.clientHeight * ratio;
    this.pen = canvas.getContext("2d");
    this.pen.scale(ratio, ratio);
    this.pen.font = "12px system-ui, sans-serif";
    this.pen.lineJoin = "round";
    Object.assign(this, { across, up, left: 64, top: 6 });
    this.width = Math.max(canvas.clientWidth - this.left - 16, 10);
    this.height = canvas.clientHeight - this.top - bottom;
  }

  x(value) { return this.left + this.width * (value - this.across[0]) / (this.across[1] - this.across[0]); }
  y(value) { return this.top + this.height * (this.up[1] - value) / (this.up[1] - this.up[0]); }
  valueAt(x) { return this.across[0] + (this.across[1] - this.across[0]) * (x - this.left) / this.width; }

  /** Draws ticks and titles, and then keeps all later drawing inside the axes. */
  frame(acrossTitle, acrossTicks, upTitle, upTicks = ticks(...this.up, this.height / 45)) {
    const pen = this.pen, base = this.top + this.height;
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
  line(points, colour, width = 1) {
    let lifted = true;
    this.pen.beginPath();
    for (const [across, up] of points) {
      if (Number.isFinite(up)) this.pen[lifted ? "moveTo" : "lineTo"](this.x(across), this.y(up));
      lifted = !Number.isFinite(up);
    }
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

  band(first, last, colour, height = this.height) {
    this.pen.fillStyle = colour;
    const width = Math.max(this.x(last) - this.x(first), 1.5);
    this.pen.fillRect(this.x(first), this.top + this.height - height, width, height);
  }
}

// The trace: its packed samples, and the points that draw any stretch of them.

const data = JSON.parse(document.getElementById("data").textContent);
const MISSING = -32768;

function unpacked(text, Kind) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Kind(bytes.buffer);
}

/** The index of the last of some rising values that is not above `value`. */
function lastNotAbove(values, value) {
  let low = 0, high = values.length - 1;
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (values[middle] <= value) low = middle; else high = middle - 1;
  }
  return low;
}

const offsets = unpacked(data.offsets, Float64Array), sweeps = unpacked(data.sweeps, Int32Array);
const transient = unpacked(data.transient, Float32Array);
const keptStarts = data.kept.map((part) => part[0]), keptPlaces = [0];
for (const [first, last] of data.kept) keptPlaces.push(keptPlaces.at(-1) + last - first);

/** The function of a sample that runs straight between some packed knots. */
function curve([places, heights]) {
  const knots = unpacked(places, Float64Array), values = unpacked(heights, Float32Array);
  return (sample) => {
    const k = Math.min(lastNotAbove(knots, sample), knots.length - 2);
    return values[k] + (sample - knots[k]) / (knots[k + 1] - knots[k]) * (values[k + 1] - values[k]);
  };
}

const driftAt = curve(data.baseline), gainAt = data.gain ? curve(data.gain) : () => 1;
const baselineAt = (at) => driftAt(at) + (transient[Math.round(at) - offsets[lastNotAbove(offsets, at)]] ?? 0);

/** Where a sample is among those that were kept one by one, or −1. */
function placeOf(sample) {
  const k = lastNotAbove(keptStarts, sample), [first, last] = data.kept[k];
  return first <= sample && sample < last ? keptPlaces[k] + sample - first : -1;
}

class Series {
  constructor(texts, Kind, value) {
    [this.samples, this.least, this.most] = texts.map((text) => unpacked(text, Kind));
    this.value = value;
  }

  /** The least and the most value from sample `first` to just before `last`. */
  range(first, last) {
    const from = placeOf(first), whole = from >= 0 && placeOf(last - 1) === from + last - 1 - first;
    const [least, most] = whole ? [this.samples, this.samples] : [this.least, this.most];
    const start = whole ? from : Math.floor(first / data.width);
    const end = whole ? from + last - first : Math.ceil(last / data.width);
    let low = Infinity, high = -Infinity;
    for (let i = start; i < end; i++) {
      if (least[i] === MISSING) continue;
      if (least[i] < low) low = least[i];
      if (most[i] > high) high = most[i];
    }
    return low > high ? [NaN, NaN] : [this.value(low), this.value(high)];
  }

  /** Points for a line `pixels` wide: every sample if there is room, and else each pixel's range. */
  points(first, last, pixels) {
    const each = Math.max(Math.floor((last - first) / (2 * pixels)), 1), points = [];
    const end = Math.min(Math.ceil(last) + 1, data.length);
    for (let at = Math.max(Math.floor(first / each) * each, 0); at < end; at += each) {
      const [low, high] = this.range(at, Math.min(at + each, data.length));
      const previous = points.length ? points.at(-1)[1] : low;
      const pair = Math.abs(low - previous) <= Math.abs(high - previous) ? [low, high] : [high, low];
      for (const value of low === high ? [low] : pair) points.push([at + (each - 1) / 2, value]);
    }
    return points;
  }
}

const currents = {};
for (const [name, { arrays, offset, scale }] of Object.entries(data.series)) {
  currents[name] = new Series(arrays, Int16Array, (stored) => offset + scale * stored);
}
const ideal = new Series(data.levels, Int8Array, (level) => data.ideal[level]);

/** The title and ticks of an axis of samples: in time, or in sweeps if it has several. */
function timeAxis(first, last, pixels) {
  const [early, late] = [first, last - 1].map((sample) => lastNotAbove(offsets, sample));
  if (late - early > 2) {
    const every = Math.ceil((late - early) / (pixels / 45)), marks = [];
    for (let k = early; k <= late; k += every) {
      if (offsets[k] >= first) marks.push([offsets[k], String(sweeps[k])]);
    }
    return ["Sweep", marks];
  }
  const timeOf = (sample, sweep) => data.starts[sweep] + (sample - offsets[sweep]) * data.sampling;
  const inSeconds = timeOf(Math.min(last, offsets[early + 1]), early) >= 1;
  const factor = inSeconds ? 1 : 1000, marks = [];
  for (let k = early; k <= late; k++) {
    const from = Math.max(first, offsets[k]), to = Math.min(last, offsets[k + 1] - 1);
    const count = (pixels / 110) * (to - from) / (last - first);
    if (count < 0.5) continue;
    for (const [time, label] of ticks(timeOf(from, k) * factor, timeOf(to, k) * factor, count)) {
      marks.push([offsets[k] + (time / factor - data.starts[k]) / data.sampling, label]);
    }
  }
  const which = early === late ? `sweep ${sweeps[early]}` : `sweeps ${sweeps[early]} to ${sweeps[late]}`;
  return [`Time (${inSeconds ? "s" : "ms"})${sweeps.length > 1 ? ` in ${which}` : ""}`, marks];
}

// The figures of the review page, and what the mouse and the keys do to them.

const FEWEST_SAMPLES = 10;
const element = (id) => document.getElementById(id);
const view = { first: 0, last: data.length, selection: null };
let traceAxes, overviewAxes, overviewPoints;

function limitsOf(values, margin = 0.06) {
  const known = values.filter(Number.isFinite);
  const low = known.reduce((a, b) => Math.min(a, b), known[0] ?? 0);
  const high = known.reduce((a, b) => Math.max(a, b), known[0] ?? 0);
  const room = margin * (high - low || Math.abs(high) || 1);
  return [low - room, high + room];
}

function shadeUnusable(axes) {
  for (const [first, last] of data.unusable) {
    if (last >= axes.across[0] && first <= axes.across[1]) axes.band(first - 0.5, last - 0.5, COLOURS.unusable);
  }
}

function drawTrace() {
  const { first, last } = view, shown = element("shown").value, canvas = element("trace");
  const pixels = canvas.clientWidth, base = shown === "recorded" ? baselineAt : () => 0;
  const points = currents[shown].points(first, last, pixels);
  const gain = shown === "recorded" ? gainAt : () => 1;
  const levels = ideal.points(first, last, pixels).map(([at, value]) => [at, value * gain(at) + base(at)]);
  const baseline = points.map(([at]) => [at, base(at)]);
  const oneStep = [base(first), base(first) + data.ideal[1]];
  const up = limitsOf([...points, ...levels, ...baseline].map((point) => point[1]).concat(oneStep));
  const axes = traceAxes = new Axes(canvas, [first, last], up);
  axes.frame(...timeAxis(first, last, axes.width), `Current (${data.unit})`);
  shadeUnusable(axes);
  if (view.selection) axes.band(Math.min(...view.selection), Math.max(...view.selection), "#1f77b430");
  for (let k = lastNotAbove(offsets, first) + 1, n = 0; offsets[k] < last && n < 200; k++, n++) {
    axes.band(offsets[k] - 0.5, offsets[k] - 0.5, COLOURS.faint);
  }
  axes.line(points, COLOURS.current);
  axes.line(baseline, COLOURS.closed, 1.5);
  const roomy = last - first < 2 * pixels;
  const steps = roomy ? levels.flatMap(([at, value]) => [[at - 0.5, value], [at + 0.5, value]]) : levels;
  if (!data.refused) axes.line(steps, COLOURS.ideal + (last - first < 20 * pixels ? "" : "90"), roomy ? 1.5 : 1);
  if (last - first < pixels / 7) axes.dots(points.filter(([at]) => placeOf(at) >= 0), COLOURS.current);

  const [from, to] = [Math.ceil(first), Math.min(Math.floor(last), data.length - 1)];
  const thinned = placeOf(from) < 0 || placeOf(to) - placeOf(from) !== to - from;
  element("range").value = `Samples ${(from + 1).toLocaleString("en")} to `
    + `${(to + 1).toLocaleString("en")}${thinned ? ", thinned" : ""}`;
}

function drawOverview() {
  const canvas = element("overview");
  overviewPoints ??= currents.recorded.points(0, data.length, canvas.clientWidth);
  const up = limitsOf(overviewPoints.map((point) => point[1]));
  const axes = overviewAxes = new Axes(canvas, [0, data.length], up, 4).frame("", [], "Overview");
  shadeUnusable(axes);
  axes.line(overviewPoints, "#8c959f");
  axes.line(overviewPoints.map(([at]) => [at, baselineAt(at)]), COLOURS.closed, 1.5);
  if (data.width > 1) for (const part of data.kept) axes.band(...part, COLOURS.current, 5);
  axes.band(view.first, view.last, "#1f77b430");
  for (const edge of [view.first, view.last]) axes.band(edge, edge, "#1f77b4");
}

function drawHistogram() {
  const { limits, counts } = data.histogram, size = (limits[1] - limits[0]) / counts.length;
  const top = Math.log10(Math.max(...counts, 10)) + 0.3, decades = [];
  for (let k = 0; k <= top; k++) decades.push([k, k < 5 ? String(10 ** k) : `1e${k}`]);
  const axes = new Axes(element("histogram"), limits, [-0.3, top]);
  axes.frame(`Cleaned current (${data.unit})`, ticks(...limits, 7), "Samples", decades);
  counts.forEach((count, k) => {
    const height = count ? axes.y(-0.3) - axes.y(Math.log10(count)) : 0;
    axes.band(limits[0] + k * size, limits[0] + (k + 1.2) * size, COLOURS.faint, height);
  });
  if (!data.refused) data.ideal.forEach((current, level) => axes.band(current, current, level ? COLOURS.open : COLOURS.closed));
}

function drawStability(name, title) {
  const points = data.stability.middles.map((at, k) => [at, data.stability[name][k]]);
  const up = limitsOf([0, ...data.stability[name]], 0.1);
  const axes = new Axes(element(name), [0, data.length], up);
  axes.frame(...timeAxis(0, data.length, 1.5 * axes.width), title);
  axes.line(points, COLOURS.open);
  axes.dots(points, COLOURS.open);
}

function show(first, last) {
  const size = Math.min(Math.max(last - first, FEWEST_SAMPLES), data.length);
  view.first = Math.min(Math.max((first + last - size) / 2, 0), data.length - size);
  view.last = view.first + size;
  drawTrace();
  drawOverview();
}

function zoom(factor, about = (view.first + view.last) / 2) {
  factor = Math.max(factor, FEWEST_SAMPLES / (view.last - view.first));
  show(about + factor * (view.first - about), about + factor * (view.last - about));
}

function move(share) {
  const distance = share * (view.last - view.first);
  show(view.first + distance, view.last + distance);
}

function showNextUnusable() {
  const middle = (view.first + view.last) / 2;
  const [first, last] = data.unusable.find((span) => span[0] > middle) ?? data.unusable[0];
  const room = Math.max(last - first, 200);
  show(first - room, last + room);
}

function drawAll() {
  overviewPoints = null;
  show(view.first, view.last);
  drawHistogram();
  drawStability("open", "Share open");
  drawStability("amplitude", `Current (${data.unit})`);
}

const actions = {
  "zoom-in": () => zoom(0.5), "zoom-out": () => zoom(2), whole: () => show(0, data.length),
  earlier: () => move(-0.8), later: () => move(0.8), "next-unusable": showNextUnusable,
};
for (const [id, action] of Object.entries(actions)) element(id).onclick = action;
element("next-unusable").hidden = !data.unusable.length;
element("shown").onchange = drawTrace;
window.onresize = drawAll;
window.onkeydown = (event) => {
  const id = { ArrowLeft: "earlier", ArrowRight: "later", "+": "zoom-in", "-": "zoom-out" }[event.key];
  if (id && !event.ctrlKey && !event.metaKey && !event.altKey && event.target.id !== "shown") actions[id]();
};

Object.assign(element("trace"), {
  onwheel(event) {
    event.preventDefault();
    if (event.deltaY) zoom(event.deltaY > 0 ? 1.4 : 1 / 1.4, traceAxes.valueAt(event.offsetX));
  },
  onpointerdown(event) {
    this.setPointerCapture(event.pointerId);
    view.selection = Array(2).fill(traceAxes.valueAt(event.offsetX));
  },
  onpointermove(event) {
    if (!view.selection) return;
    view.selection[1] = traceAxes.valueAt(event.offsetX);
    drawTrace();
  },
  onpointerup() {
    const [first, last] = (view.selection ?? [0, 0]).sort((a, b) => a - b);
    view.selection = null;
    if (traceAxes.x(last) - traceAxes.x(first) > 4) show(first, last); else drawTrace();
  },
  ondblclick: actions.whole,
});
element("overview").onpointerdown = element("overview").onpointermove = (event) => {
  if (!event.buttons) return;
  const middle = overviewAxes.valueAt(event.offsetX), half = (view.last - view.first) / 2;
  show(middle - half, middle + half);
};

[view.first, view.last] = [data.busy[0], data.busy[1] - 1];
drawAll();

// The review page: its packed samples, the lines that draw any stretch of them, and its figures.

import {
  Axes,
  addRange,
  COLOURS,
  drawAmplitudes,
  lastNotAbove,
  limitsOf,
  TraceViewer,
  timeAxis,
} from "./viewer.js";

const data = JSON.parse(document.getElementById("data").textContent);
const MISSING = -32768;

function unpacked(text, Kind) {
  const letters = atob(text),
    bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Kind(bytes.buffer);
}

const offsets = unpacked(data.offsets, Float64Array),
  sweeps = unpacked(data.sweeps, Int32Array);
const transient = unpacked(data.transient, Float32Array);
const keptStarts = data.kept.map((part) => part[0]),
  keptPlaces = [0];
for (const [first, last] of data.kept) keptPlaces.push(keptPlaces.at(-1) + last - first);

/** The function of a sample that runs straight between some packed knots. */
function curve([places, heights]) {
  const knots = unpacked(places, Float64Array),
    values = unpacked(heights, Float32Array);
  return (sample) => {
    const k = Math.min(lastNotAbove(knots, sample), knots.length - 2);
    return (
      values[k] + ((sample - knots[k]) / (knots[k + 1] - knots[k])) * (values[k + 1] - values[k])
    );
  };
}

const driftAt = curve(data.baseline),
  gainAt = data.gain ? curve(data.gain) : () => 1;
const baselineAt = (at) =>
  driftAt(at) + (transient[Math.round(at) - offsets[lastNotAbove(offsets, at)]] ?? 0);

/** Where a sample is among those that were kept one by one, or −1. */
function placeOf(sample) {
  const k = lastNotAbove(keptStarts, sample),
    [first, last] = data.kept[k];
  return first <= sample && sample < last ? keptPlaces[k] + sample - first : -1;
}

class Series {
  constructor(texts, Kind, value) {
    const [samples, least, most] = texts.map((text) => unpacked(text, Kind));
    this.samples = samples;
    this.least = least;
    this.most = most;
    this.value = value;
  }

  /** The least and the most value from sample `first` to just before `last`. */
  range(first, last) {
    const from = placeOf(first),
      whole = from >= 0 && placeOf(last - 1) === from + last - 1 - first;
    const [least, most] = whole ? [this.samples, this.samples] : [this.least, this.most];
    const start = whole ? from : Math.floor(first / data.width);
    const end = whole ? from + last - first : Math.ceil(last / data.width);
    let low = Infinity,
      high = -Infinity;
    for (let i = start; i < end; i++) {
      if (least[i] === MISSING) continue;
      if (least[i] < low) low = least[i];
      if (most[i] > high) high = most[i];
    }
    return low > high ? [NaN, NaN] : [this.value(low), this.value(high)];
  }

  /** Points for a line `pixels` wide: every sample if there is room, and else each pixel's range. */
  points(first, last, pixels) {
    const each = Math.max(Math.floor((last - first) / (2 * pixels)), 1),
      points = [];
    const end = Math.min(Math.ceil(last) + 1, data.length);
    for (let at = Math.max(Math.floor(first / each) * each, 0); at < end; at += each) {
      const [low, high] = this.range(at, Math.min(at + each, data.length));
      addRange(points, at + (each - 1) / 2, low, high);
    }
    return points;
  }
}

const currents = {};
for (const [name, { arrays, offset, scale }] of Object.entries(data.series)) {
  currents[name] = new Series(arrays, Int16Array, (stored) => offset + scale * stored);
}
const ideal = new Series(data.levels, Int8Array, (level) => data.ideal[level]);

function linesOf(first, last, pixels, shown) {
  const [base, gain] = shown === "recorded" ? [baselineAt, gainAt] : [() => 0, () => 1];
  const current = currents[shown].points(first, last, pixels);
  return {
    current,
    ideal: ideal
      .points(first, last, pixels)
      .map(([at, value]) => [at, value * gain(at) + base(at)]),
    baseline: current.map(([at]) => [at, base(at)]),
    unusable: data.unusable.filter((span) => span[1] >= first && span[0] <= last),
  };
}

/** @type {(id: string) => any} */
const element = (id) => document.getElementById(id);
const view = new TraceViewer(
  element("trace"),
  element("overview"),
  { ...data, offsets, sweeps },
  linesOf,
);

view.hasSample = (at) => placeOf(at) >= 0;
view.ondraw = () => {
  if (data.width > 1)
    for (const [first, last] of data.kept) view.overviewAxes.band(first, last, COLOURS.current, 5);
  const [from, to] = [Math.ceil(view.first), Math.min(Math.floor(view.last), data.length - 1)];
  const thinned = placeOf(from) < 0 || placeOf(to) - placeOf(from) !== to - from;
  const [first, last] = [from, to].map((sample) => (sample + 1).toLocaleString("en"));
  element("range").value = `Samples ${first} to ${last}${thinned ? ", thinned" : ""}`;
};

function drawStability(name, title) {
  const points = data.stability.middles.map((at, k) => [at, data.stability[name][k]]);
  const axes = new Axes(
    element(name),
    [0, data.length],
    limitsOf([0, ...data.stability[name]], 0.1),
  );
  const [across, marks] = timeAxis(view.data, 0, data.length, 1.5 * axes.width);
  axes.frame(across, marks, title);
  axes.line(points, COLOURS.open);
  axes.dots(points, COLOURS.open);
}

function showNextUnusable() {
  const middle = (view.first + view.last) / 2;
  const [first, last] = data.unusable.find((span) => span[0] > middle) ?? data.unusable[0];
  view.showAround(first, last);
}

function drawAll() {
  view.refresh();
  drawAmplitudes(element("histogram"), data, data.refused ? [] : data.ideal);
  drawStability("open", "Share open");
  drawStability("amplitude", `Current (${data.unit})`);
}

const actions = {
  "zoom-in": () => view.zoom(0.5),
  "zoom-out": () => view.zoom(2),
  whole: () => view.show(0, data.length),
  earlier: () => view.move(-0.8),
  later: () => view.move(0.8),
  "next-unusable": showNextUnusable,
};
for (const [id, action] of Object.entries(actions)) element(id).onclick = action;
element("next-unusable").hidden = !data.unusable.length;
element("shown").onchange = () => {
  view.shown = element("shown").value;
  view.show(view.first, view.last);
};
window.onresize = drawAll;
window.onkeydown = (event) => event.target === element("shown") || view.key(event);
drawAll();

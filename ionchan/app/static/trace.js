// The trace: looking at it, and correcting its idealisation by hand.

import { dragging } from "./charts.js";
import {
  button,
  card,
  empty,
  facts,
  field,
  h,
  input,
  inSI,
  notice,
  notices,
  number,
  numeric,
  quantity,
  select,
  time,
  worded,
} from "./elements.js";
import { deadTimeField } from "./files.js";
import {
  act,
  ask,
  change,
  edit,
  exporter,
  finished,
  go,
  isRunning,
  page,
  recordChooser,
  recordIndex,
  recordSetter,
  records,
  redraw,
  reject,
  rejected,
  say,
  use,
  when,
} from "./state.js";
import { addRange, COLOURS, drawAmplitudes, lastNotAbove, TraceViewer } from "./viewer.js";

const TOOLS = {
  zoom: ["Zoom", "Drag over a stretch, or turn the wheel, to zoom. Shift-drag or ← → move."],
  exclude: ["Exclude", "Drag over a stretch to leave it out."],
  keep: ["Keep only", "Drag over the stretch to keep. Of sweeps, that part of each is kept."],
  pin: [
    "Pin baseline",
    "Click on the closed level. The baseline runs straight from one pin to the next.",
  ],
};

/** @type {any} The viewer, and what is chosen in it. */
const own = {
  viewer: null,
  subject: null,
  tool: "zoom",
  mark: null,
  target: null,
  levels: null,
  read: null,
  spans: new Map(),
};

const options = () => page.state.records[recordIndex()].options;
const listOf = (key) => [options()[key] ?? []].flat();

/** Opens the trace at a stretch of a record, in seconds on its own clock. */
export function showInTrace(from, to, label = null) {
  own.target = { from, to, label };
  go({ view: "trace" });
}

function idealise(label, changes) {
  own.mark = null;
  return finished(change("idealise", { record: recordIndex(), label, changes }));
}

async function linesOf(first, last, pixels, shown) {
  const found = await ask("lines", {
    record: recordIndex(),
    first,
    last,
    pixels: Math.max(pixels, 1),
    shown,
  }).catch(() => null);
  if (!found) return null;
  const middle = (k) => found.first + k * found.each + (found.each - 1) / 2;
  function line([least, most] = [[], []]) {
    const points = [];
    for (const [k, low] of least.entries()) addRange(points, middle(k), low, most[k]);
    return points;
  }
  const baseline = (found.baseline ?? []).map((value, k) => [middle(k), value]);
  return {
    current: line(found.current),
    ideal: line(found.ideal),
    baseline,
    unusable: found.unusable,
  };
}

/** A time as the options of the idealiser write it, with its sweep if there are several. */
function placeOf(sample, sweep = sweepAt(sample)) {
  const { offsets, starts, sweeps, sampling } = own.viewer.data;
  const within =
    Math.min(Math.max(Math.round(sample), offsets[sweep]), offsets[sweep + 1]) - offsets[sweep];
  return {
    prefix: sweeps.length > 1 ? `${sweeps[sweep]}:` : "",
    at: `${Number((starts[sweep] + within * sampling).toFixed(7))}s`,
  };
}

function sweepAt(sample) {
  const { offsets } = own.viewer.data;
  return Math.min(lastNotAbove(offsets, sample), offsets.length - 2);
}

function selected(first, last) {
  const { viewer, tool } = own,
    [early, late] = [sweepAt(first), sweepAt(last - 1)];
  const span = (sweep) => `${placeOf(first, sweep).at}-${placeOf(last, sweep).at}`;
  if (tool === "zoom" || last - first < 1) viewer.show(first, last);
  else if (!options())
    reject("exclude a stretch", first * viewer.data.sampling, last * viewer.data.sampling);
  else if (tool === "exclude") {
    const sweeps = Array.from({ length: late - early + 1 }, (_, k) => early + k);
    const spans = sweeps
      .filter((k) => placeOf(first, k).at !== placeOf(last, k).at)
      .map((k) => placeOf(first, k).prefix + span(k));
    idealise("exclude a stretch", { exclude: [...listOf("exclude"), ...spans] });
  } else {
    const sweeps = viewer.data.sweeps.slice(early, late + 1).join(",");
    const [from, to] = [first, last].map((sample) => inSI(placeOf(sample, early).at));
    // The idealiser refuses an exclusion that lies outside what is kept.
    const isKept = (text) => {
      const [, sweep, start, end] = String(text).match(/^(?:(\d+):)?([\d.e-]+?s)-(.*)$/) ?? [];
      return (
        !start ||
        (early === late
          ? inSI(start) < to && inSI(end) > from
          : !sweep || sweeps.split(",").includes(sweep))
      );
    };
    idealise("keep a part", {
      ...(early === late ? { window: span(early) } : { sweeps }),
      exclude: listOf("exclude").filter(isKept),
    });
  }
}

/** A drag of one level, along the axis that `heightOf` reads. */
function levelDrag(level, heightOf) {
  const before = own.viewer.data.ideal;
  return {
    move(event) {
      own.levels = before.with(level, Number(heightOf(event).toPrecision(3)));
      redraw();
    },
    async end() {
      if (own.levels)
        await idealise("move a level", {
          amplitudes: own.levels.slice(1),
          polarity: null,
          levels: null,
        });
      own.levels = null;
      redraw();
    },
  };
}

function pressed(event) {
  const { viewer } = own,
    { axes } = viewer;
  if (own.tool === "pin") {
    const { prefix, at } = placeOf(Math.min(axes.valueAt(event.offsetX), viewer.data.length - 1));
    const pin = `${prefix}${at}=${axes.heightAt(event.offsetY).toPrecision(4)}`;
    return { end: () => idealise("pin the baseline", { baseline: [...listOf("baseline"), pin] }) };
  }
  const level = viewer.data.ideal.findIndex(
    (step, k) => k && Math.abs(axes.y(step) - event.offsetY) < 10,
  );
  const onHandle = hasHandles() && level > 0 && event.offsetX > axes.left + axes.width - 80;
  return onHandle ? levelDrag(level, (moved) => axes.heightAt(moved.offsetY)) : null;
}

const hasHandles = () => own.viewer.data.unit && own.viewer.shown === "cleaned";

function decorate() {
  const { viewer, mark } = own,
    { axes, data, first, last } = viewer;
  if (mark) axes.band(mark.first - 0.5, mark.last - 0.5, COLOURS.chosen);
  for (const [level, step] of hasHandles() ? (own.levels ?? data.ideal).entries() : []) {
    axes.pen.globalCompositeOperation = "destination-over";
    axes.line(
      [
        [first, step],
        [last, step],
      ],
      level ? COLOURS.open : COLOURS.closed,
      1,
      level ? [5, 4] : [],
    );
    axes.pen.globalCompositeOperation = "source-over";
    if (level)
      axes.tag(
        `↕ ${number(step)} ${data.unit}`,
        axes.left + axes.width - 2,
        axes.y(step),
        "#007a59",
      );
  }
  for (const pin of viewer.shown === "recorded" && options() ? listOf("baseline") : []) {
    const [, sweep, at, current] = String(pin).match(/^(?:(\d+):)?(.+)=(.+)$/) ?? [],
      k = Math.max(data.sweeps.indexOf(Number(sweep)), 0);
    axes.tag(
      "pin",
      axes.x(data.offsets[k] + (inSI(at) - data.starts[k]) / data.sampling) + 14,
      axes.y(Number(current)),
      COLOURS.closed,
    );
  }
  own.spans.set(own.subject, [first, last]);
  viewer.canvas.dataset.samples = `${first} ${last}`;
  viewer.canvas.dataset.heights = axes.up.join(" ");
  const chooser = /** @type {any} */ (document.getElementById("sweep"));
  if (chooser) chooser.value = sweepAt((first + last) / 2);
}

/** Keeps the viewer on the canvas and the data that the page now has. */
function attach(canvas, data) {
  const subject = JSON.stringify([
    page.state.spec,
    page.state.records[recordIndex()]?.name,
    recordIndex(),
    data.length,
  ]);
  if (own.viewer?.canvas !== canvas || own.subject !== subject) {
    own.viewer = new TraceViewer(canvas, document.getElementById("overview"), data, linesOf);
    Object.assign(own.viewer, { onselect: selected, onpress: pressed, ondraw: decorate });
    [own.viewer.first, own.viewer.last] = own.spans.get(subject) ?? [
      own.viewer.first,
      own.viewer.last,
    ];
    Object.assign(own, { subject, mark: null, tool: "zoom", drawn: null });
    redraw();
  }
  const { viewer, target } = own,
    size = `${canvas.clientWidth} ${viewer.shown}`;
  if (own.drawn?.data !== data || own.drawn.size !== size) {
    viewer.data = data;
    own.drawn = { data, size };
    viewer.refresh();
  } else viewer.draw();
  if (target) {
    own.target = null;
    markSpan(target.from / data.sampling, target.to / data.sampling, target.label);
  }
}

function markSpan(first, last, label) {
  own.mark = label && { first, last, label };
  if (label) own.viewer.showAround(first, last, 60);
  else own.viewer.show(first, last);
  redraw();
}

/** Goes to the next opening or cluster, or to the one before. */
async function stepTo(kind, direction) {
  const { viewer, mark } = own,
    { sampling, openings } = viewer.data,
    record = recordIndex();
  const isSeen = mark && mark.last > viewer.first && mark.first < viewer.last;
  const sample = isSeen ? Math.round(mark.first) : direction > 0 ? viewer.first - 0.5 : viewer.last;
  try {
    if (kind === "opening") {
      const found = await ask("opening", { record, sample, direction });
      if (found)
        return markSpan(
          found.first,
          found.last,
          `Opening ${number(found.number)} of ${number(openings)}`,
        );
    } else {
      const { clusters } = await ask("clusters", { record }),
        beyond = ({ start }) => direction * (Math.round(start / sampling) - sample) > 0;
      const k = direction > 0 ? clusters.findIndex(beyond) : clusters.findLastIndex(beyond),
        { start, duration } = clusters[k] ?? {};
      if (k >= 0)
        return markSpan(
          start / sampling,
          (start + duration) / sampling,
          `Cluster ${k + 1} of ${number(clusters.length)}`,
        );
    }
    say(`There is no ${direction > 0 ? "later" : "earlier"} ${kind}.`);
  } catch (error) {
    say(error.message, "error");
  }
}

function rejectMarked() {
  const { first, last, label } = own.mark,
    { sampling } = own.viewer.data;
  // A quarter of a sample within each end, so that rounding takes no neighbour with it.
  return reject(
    `reject ${label.toLowerCase()}`,
    (first + 0.25) * sampling,
    (last - 0.25) * sampling,
  );
}

export function traceKey(event) {
  if (!own.viewer?.canvas.isConnected || event.ctrlKey || event.metaKey) return;
  const step = { n: ["opening", 1], p: ["opening", -1], N: ["cluster", 1], P: ["cluster", -1] }[
    event.key
  ];
  if (step) stepTo(step[0], step[1]);
  else if (event.key === "Delete" && own.mark) rejectMarked();
  else own.viewer.key(event);
}

function setShown(shown) {
  own.viewer.shown = shown;
  if (shown === "cleaned" && own.tool === "pin") own.tool = "zoom";
  redraw();
}

function toolbar(data) {
  function choose(tool) {
    own.tool = tool;
    if (tool === "pin") setShown("recorded");
    redraw();
  }
  const tools = Object.keys(TOOLS).slice(0, data.unit ? undefined : 2);
  const shown = [
    ["cleaned", "Cleaned"],
    ["recorded", "As recorded"],
  ];
  const toSweep = (k) => own.viewer.show(data.offsets[Number(k)], data.offsets[Number(k) + 1] - 1);
  return h(
    "div.toolbar",
    {},
    recordChooser(),
    h(
      "span.group",
      {},
      tools.map((tool) =>
        button(`tool-${tool}`, TOOLS[tool][0], () => choose(tool), {
          "aria-pressed": String(own.tool === tool),
        }),
      ),
    ),
    h(
      "span.group",
      {},
      button("zoom-out", "−", () => own.viewer.zoom(2), { title: "Zoom out (−)" }),
      button("zoom-in", "+", () => own.viewer.zoom(0.5), { title: "Zoom in (+)" }),
      button("whole", "All", () => own.viewer.show(0, data.length), {
        title: "The whole trace (0)",
      }),
    ),
    data.sweeps.length > 1 &&
      select(
        "sweep",
        0,
        data.sweeps.map((name, k) => [k, `Sweep ${name}`]),
        toSweep,
        { "aria-label": "Sweep" },
      ),
    data.unit &&
      select("shown", own.viewer?.shown ?? "cleaned", shown, setShown, {
        "aria-label": "The current to show",
      }),
  );
}

function stepper(data) {
  const pair = (kind, label, keys) =>
    h(
      "span.group",
      {},
      button(`previous-${kind}`, "‹", () => stepTo(kind, -1), {
        title: `The ${kind} before (${keys[0]})`,
      }),
      button(`next-${kind}`, `${label} ›`, () => stepTo(kind, 1), {
        title: `The next ${kind} (${keys[1]})`,
      }),
    );
  const { mark } = own,
    key = (name, label) => h("span.key", {}, h(`i.${name}`, {}), label);
  return h(
    "div.toolbar",
    {},
    pair("opening", "Opening", ["P", "N"]),
    pair("cluster", "Cluster", ["Shift+P", "Shift+N"]),
    mark && [
      h(
        "span",
        { id: "marked" },
        `${mark.label}: ${time((mark.last - mark.first) * data.sampling)}`,
      ),
      button("reject", "Reject", rejectMarked, { title: "Leave it out of fits (Delete)" }),
    ],
    h("span.spacer", {}),
    key("ideal", "dwells, after the dead time"),
    data.unit && key("baseline", "baseline"),
    key("unusable", "left out"),
  );
}

function warning({ text, places }) {
  const parts = [];
  let rest = text;
  for (const { words, first, last } of places) {
    const at = rest.indexOf(words);
    parts.push(
      worded(rest.slice(0, at)),
      button(null, worded(words), () => markSpan(first, last, "Doubtful stretch"), {
        class: "link place",
      }),
    );
    rest = rest.slice(at + words.length);
  }
  return h("p.notice.warning", {}, parts, worded(rest));
}

function chips(label, texts, remove) {
  const chip = (text, k) =>
    h(
      "span.chip",
      {},
      text,
      button(null, "×", () => remove(k), { class: "close", "aria-label": `Take away ${text}` }),
    );
  return (
    texts.length > 0 &&
    h("div.chips", { "data-list": label }, h("span.help", {}, label), texts.map(chip))
  );
}

export function rejectedChips() {
  const restore = (k) =>
    edit("put a stretch back", [
      ["records", recordIndex(), "exclude"],
      rejected().length > 1 ? rejected().toSpliced(k, 1) : null,
    ]);
  return chips(
    "Rejected",
    rejected().map(([from, to]) => `${time(inSI(to) - inSI(from))} at ${time(inSI(from), 5)}`),
    restore,
  );
}

function settings(data) {
  const given = options(),
    set =
      (key, more = {}) =>
      (value) =>
        idealise(`change the ${key}`, { [key]: value, ...more });
  const choice = (key, choices) =>
    select(key, given[key], [["", "automatic"], ...choices], set(key));
  const without = (key) => (k) =>
    idealise(`change the ${key}`, { [key]: listOf(key).toSpliced(k, 1) });
  const flip = () =>
    idealise("flip the polarity", {
      polarity: data.polarity === "up" ? "down" : "up",
      amplitudes: null,
      baseline: null,
    });
  const smoothing = data.smoothing ? `${number(data.smoothing / 1e3)} kHz` : "none";
  return [
    field(
      "Further filter",
      quantity("smoothing", given.smoothing, "kHz", set("smoothing"), {
        placeholder: `auto: ${smoothing}`,
      }),
      "A Gaussian filter before the threshold, or “none”",
    ),
    field(
      "Levels",
      numeric("levels", given.levels, set("levels", { amplitudes: null }), {
        placeholder: `auto: ${data.ideal.length}`,
      }),
      "Their number, with the closed one",
    ),
    field(`Openings go ${data.polarity}`, button("flip", "Flip polarity", flip)),
    given.amplitudes &&
      chips("Levels set by hand", [`${listOf("amplitudes").join(", ")} ${data.unit}`], () =>
        set("amplitudes")(null),
      ),
    chips("Excluded", listOf("exclude"), without("exclude")),
    chips(
      "Pins",
      listOf("baseline").map((pin) => `${pin} ${data.unit}`),
      without("baseline"),
    ),
    ["window", "sweeps"].map((key) => chips(`Kept ${key}`, listOf(key), () => set(key)(null))),
    h(
      "details",
      {},
      h("summary", {}, "More settings"),
      field(
        "Amplitudes",
        input(
          "steps",
          listOf("amplitudes").join(", "),
          set("amplitudes", { polarity: null, levels: null }),
          { placeholder: data.unit },
        ),
        "Each open level's step from the closed one, such as -4, -8",
      ),
      field(
        "Amplifier's filter",
        quantity("filter", given.filter, "kHz", set("filter"), {
          placeholder: `auto: ${data.found.Filter}`,
        }),
        "The filter that the trace has already been through",
      ),
      field(
        "Idealiser",
        choice("idealiser", [
          ["threshold", "threshold"],
          ["hmm", "hidden Markov"],
        ]),
      ),
      field(
        "Levels are",
        select(
          "stacked",
          given.stacked,
          [
            ["", "automatic"],
            [true, "channels"],
            [false, "sub-levels"],
          ],
          (text) => set("stacked")(text && text === "true"),
        ),
      ),
      field(
        "Hum",
        choice("hum", [
          ["50", "50 Hz"],
          ["60", "60 Hz"],
          ["none", "none"],
        ]),
      ),
      field(
        "Drift",
        quantity("drift", given.drift, "ms", set("drift"), { placeholder: "200 ms" }),
        "The shortest period that the baseline follows, or “none”",
      ),
      field(
        "Window",
        input("window", given.window, set("window"), { placeholder: "whole sweeps" }),
        "Such as 10ms-110ms",
      ),
      field(
        "Sweeps",
        input("sweeps", given.sweeps, set("sweeps"), { placeholder: "all" }),
        "Such as 1,4-9",
      ),
    ),
  ];
}

function amplitudes(data) {
  const paint = (canvas) =>
    Object.assign(canvas, { axes: drawAmplitudes(canvas, data, own.levels ?? data.ideal) });
  function press(event, axes) {
    const level = data.ideal.findIndex(
      (step, k) => k && Math.abs(axes.x(step) - event.offsetX) < 12,
    );
    return level > 0 ? levelDrag(level, (moved) => axes.valueAt(moved.offsetX)) : null;
  }
  return card(
    "amplitudes",
    "Amplitudes",
    exporter("amplitudes"),
    h("canvas.drag", {
      id: "amplitudes",
      role: "img",
      "aria-label": "The amplitude histogram",
      paint,
      ...dragging(press),
    }),
  );
}

function shownTrace(data) {
  const busy = isRunning("traces"),
    record = records()[recordIndex()];
  const unlike =
    "The record's dwells were made with other options than these. Any change here idealises the trace afresh.";
  return h(
    "div.split",
    {},
    h(
      "div.column",
      {},
      card(
        "viewer",
        null,
        null,
        toolbar(data),
        h("canvas", {
          id: "trace-canvas",
          class: own.tool,
          inert: busy && own.tool !== "zoom",
          role: "img",
          "aria-label": "The trace and its dwells",
          paint: (canvas) => attach(canvas, data),
        }),
        h("canvas", { id: "overview", role: "img", "aria-label": "The whole trace" }),
        stepper(data),
        h(
          "div.toolbar",
          {},
          h(
            "p.help.spacer",
            {},
            TOOLS[own.tool][1],
            data.unit && own.tool === "zoom" && " Drag a level by its handle.",
          ),
          exporter("trace", () => ({
            stretch: [own.viewer.first, own.viewer.last, own.viewer.shown],
          })),
        ),
      ),
    ),
    h(
      "aside.column",
      {},
      data.unit && amplitudes(data),
      card(
        "settings",
        data.unit ? "Idealisation" : "Dwell times",
        null,
        data.alike === false && notice(unlike),
        data.warnings?.map(warning),
        h(
          "fieldset",
          { disabled: busy },
          field("Dead time", deadTimeField("dead-time", record, recordSetter())),
          data.unit && options() && settings(data),
          rejectedChips(),
        ),
        data.unit
          ? [
              h("details", {}, h("summary", {}, "What was found"), facts(data.found)),
              notices(data.notes.map((text) => ({ text, severity: "note" }))),
            ]
          : h(
              "p.help",
              {},
              "This record is a file of dwell times, so it has levels but no current.",
            ),
      ),
    ),
  );
}

function readTrace() {
  own.read = `${page.state.revision} ${recordIndex()}`;
  finished(act(() => ask("read_trace", { record: recordIndex() })));
}

export function traceView() {
  const found = use("trace", { record: recordIndex() });
  if (found.data && !found.data.unread) return shownTrace(found.data);
  const idle = found.data && !found.loading && !isRunning("traces");
  if (idle && own.read !== `${page.state.revision} ${recordIndex()}`) readTrace();
  const unread = () =>
    idle && !page.requests
      ? empty("The trace is not read yet", "", button("read", "Read it", readTrace))
      : h("p.waiting", {}, "Reading the trace…");
  return h(
    "div.column",
    {},
    h("div.toolbar", {}, recordChooser(), rejectedChips()),
    when(found, unread),
  );
}

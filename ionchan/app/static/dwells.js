// Dwells: histograms under their mixtures, t_crit, and the stability of a record.

import { capital, chart, decades, drawDwells } from "./charts.js";
import { button, card, h, inSI, notices, number, table, time } from "./elements.js";
import { groupingFields, setTCrit } from "./files.js";
import {
  exporter,
  recordChooser,
  recordIndex,
  records,
  redraw,
  reject,
  use,
  when,
} from "./state.js";
import { rejectedChips, showInTrace } from "./trace.js";
import { Axes, COLOURS, limitsOf, ticks } from "./viewer.js";

/** What is being dragged: a t_crit, or a stretch of the record. Both are in seconds. */
const dragged = { tCrit: null, span: null };

const saveTCrit = (seconds) => setTCrit(recordIndex(), time(seconds).replace("µ", "u"));

function dragTCrit(press, axes) {
  function move(event) {
    const at = Math.min(
      Math.max(axes.valueAt(event.offsetX), axes.across[0] + 0.2),
      axes.across[1],
    );
    dragged.tCrit = Number((10 ** at).toPrecision(2));
    redraw();
  }
  move(press);
  async function end() {
    await saveTCrit(dragged.tCrit);
    dragged.tCrit = null;
    redraw();
  }
  return { move, end };
}

function histogram([name, own]) {
  const tCrit = name === "closed" && (dragged.tCrit ?? inSI(records()[recordIndex()].t_crit));
  function draw(canvas) {
    const axes = drawDwells(canvas, name, own);
    if (tCrit) {
      const at = Math.min(Math.log10(tCrit), axes.across[1]);
      axes.band(at, axes.across[1], "#59636e18");
      axes.band(at, at, COLOURS.current);
      axes.tag(
        `↔ t_crit ${time(tCrit)}`,
        Math.min(axes.x(at) + 50, axes.left + axes.width),
        20,
        COLOURS.current,
      );
    }
    return axes;
  }
  const hint = name === "closed" && h("span.help", {}, " Click or drag to set t_crit.");
  const caption = h("figcaption", {}, `${capital(name)} times (n = ${number(own.dwells)})`, hint);
  return h(
    "figure",
    {},
    caption,
    chart(`histogram-${name}`, `${name} times`, draw, name === "closed" ? dragTCrit : null),
  );
}

function components({ classes, t_crit: suggested }) {
  const rows = Object.entries(classes).flatMap(([name, own]) =>
    own.time_constants.map((tau, k) => [
      `${name} ${k + 1}`,
      time(tau),
      `${number(100 * own.areas[k])}%`,
    ]),
  );
  const offer = (own, k) =>
    button(`suggestion-${k}`, time(own.t_crit), () => saveTCrit(own.t_crit), {
      class: "small",
      title: `Between closed components ${own.fast_components} and ${own.fast_components + 1}, by ${own.criterion.replace("_", " ")}. It misplaces ${number(100 * own.fast_misclassified, 2)}% of the fast closings and ${number(100 * own.slow_misclassified, 2)}% of the slow.`,
    });
  return [
    suggested.length > 0 &&
      h("div.chips", {}, h("span.help", {}, "Suggested t_crit"), suggested.map(offer)),
    table({ heading: "Components", columns: ["", "time constant", "area"], rows }),
  ];
}

function dragSpan(press, axes) {
  const at = (event) => Math.min(Math.max(axes.valueAt(event.offsetX), 0), axes.across[1]),
    from = at(press);
  return {
    move(event) {
      dragged.span = [from, at(event)].sort((a, b) => a - b);
      redraw();
    },
    async end(event) {
      if (Math.abs(event.offsetX - press.offsetX) > 4)
        await reject("exclude a stretch", dragged.span[0], dragged.span[1]);
      else showInTrace(from - axes.across[1] / 200, from + axes.across[1] / 200);
      dragged.span = null;
      redraw();
    },
  };
}

function stability(found) {
  if (!found.times) return h("p.help", {}, "Lists of dwells have no order in time.");
  const points = (values) => values.map((value, k) => [found.times[k], value]);
  const logs = (values) => values.map((value) => (value ? Math.log10(value) : null));
  function draw(canvas, up, title, lines, marksOf) {
    const axes = new Axes(canvas, [0, found.duration], up);
    axes.frame(
      "Time in the record (s)",
      ticks(0, found.duration, axes.width / 80),
      title,
      marksOf?.(axes),
    );
    for (const [from, to] of found.excluded)
      axes.band(from, to ?? found.duration, COLOURS.unusable);
    if (dragged.span) axes.band(dragged.span[0], dragged.span[1], COLOURS.chosen);
    for (const [values, colour, dashes] of lines) {
      axes.line(points(values), colour, 1.2, dashes);
      axes.dots(points(values), colour);
    }
    return axes;
  }
  const [opened, closed] = [logs(found.open), logs(found.closed)],
    [low, high] = limitsOf([...opened, ...closed]);
  const means = (canvas) =>
    draw(
      canvas,
      [low - 0.25, high + 0.25],
      "Mean duration (ms)",
      [
        [opened, COLOURS.open],
        [closed, COLOURS.closed, [4, 3]],
      ],
      (axes) => decades(axes.up[0], axes.up[1], 2 * axes.height),
    );
  const popen = (canvas) =>
    draw(canvas, [0, Math.min(1.2 * Math.max(...found.popen, 1e-4), 1.02)], "Open probability", [
      [found.popen, COLOURS.current],
    ]);
  const key = (name) => h("span.key", {}, h(`i.${name}`, {}), name);
  return h(
    "div.figures",
    {},
    h(
      "figure",
      {},
      h("figcaption", {}, `Means of ${number(found.size)} dwells `, key("open"), key("closed")),
      chart("means", "Mean dwells along the record", means, dragSpan),
    ),
    h(
      "figure",
      {},
      h(
        "figcaption",
        {},
        "Open probability",
        h("span.help", {}, " Drag to exclude; click to see the trace."),
      ),
      chart("popen", "Open probability along the record", popen, dragSpan),
    ),
  );
}

export function dwellsView() {
  const record = recordIndex(),
    mixtures = use("mixtures", { record }),
    steady = use("stability", { record });
  const all = [...(steady.data?.notices ?? []), ...(mixtures.data?.notices ?? [])];
  return h(
    "div.split",
    {},
    h(
      "div.column",
      {},
      card(
        "grow",
        "Histograms and mixtures",
        exporter("histograms"),
        when(mixtures, ({ classes }) =>
          h("div.figures", {}, Object.entries(classes).map(histogram)),
        ),
      ),
      card("grow", "Stability", exporter("stability"), when(steady, stability)),
    ),
    h(
      "aside.column",
      {},
      card(
        "settings",
        "Record",
        recordChooser(),
        groupingFields(records()[record], record),
        rejectedChips(),
        notices([...new Map(all.map((own) => [own.text, own])).values()]),
        mixtures.data && components(mixtures.data),
      ),
    ),
  );
}

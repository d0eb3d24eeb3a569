// Clusters and gating modes: choosing among them, and going from one to the trace.

import { chart } from "./charts.js";
import {
  button,
  card,
  field,
  h,
  notice,
  notices,
  number,
  numeric,
  select,
  table,
  time,
} from "./elements.js";
import {
  edit,
  exporter,
  go,
  recordChooser,
  recordIndex,
  records,
  redraw,
  use,
  when,
} from "./state.js";
import { rejectedChips, showInTrace } from "./trace.js";
import { Axes, COLOURS, ticks } from "./viewer.js";

const MODE_COLOURS = [COLOURS.text, "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9"];
const modeColour = (mode) => MODE_COLOURS[mode % MODE_COLOURS.length];

/** The range of Popen that is being dragged over. */
let band = null;

const open = (clusters, k) =>
  showInTrace(
    clusters[k].start,
    clusters[k].start + clusters[k].duration,
    `Cluster ${k + 1} of ${number(clusters.length)}`,
  );

/** Sets one criterion. It refers to the clusters that are shown, so their t_crit is saved with it. */
function choose(found, key, value) {
  const index = recordIndex(),
    isImplied = found.t_crit && records()[index].t_crit === undefined;
  const grouping = [
    [["records", index, "t_crit"], found.t_crit],
    [["records", index, "vectors"], "equilibrium"],
  ];
  return edit("select clusters", ...(isImplied ? grouping : []), [
    ["records", index, "select", key],
    value,
  ]);
}

function scatter(found) {
  const { clusters, stretches } = found,
    end = 1.01 * (clusters.at(-1).start + clusters.at(-1).duration);
  const middle = ({ start, duration }) => start + duration / 2;
  function draw(canvas) {
    const axes = new Axes(canvas, [0, end], [-0.06, 1.04]),
      { pen } = axes;
    axes.frame("Time in the record (s)", ticks(0, end, axes.width / 90), "Popen of each cluster");
    const range = band ?? records()[recordIndex()].select?.popen;
    if (range)
      Object.assign(pen, { fillStyle: COLOURS.chosen }).fillRect(
        axes.left,
        axes.y(range[1]),
        axes.width,
        axes.y(range[0]) - axes.y(range[1]),
      );
    for (const { start, duration, mode } of stretches)
      axes.band(start, start + duration, modeColour(mode), 7);
    for (const cluster of clusters) {
      pen.fillStyle = pen.strokeStyle = `${modeColour(cluster.mode)}b0`;
      pen.beginPath();
      pen.arc(
        axes.x(middle(cluster)),
        axes.y(cluster.popen),
        2 + Math.log10(cluster.openings) * 1.5,
        0,
        2 * Math.PI,
      );
      pen[cluster.selected ? "fill" : "stroke"]();
    }
    return axes;
  }
  function press(start, axes) {
    const at = (event) => Number(Math.min(Math.max(axes.heightAt(event.offsetY), 0), 1).toFixed(2));
    const distances = clusters.map((own) =>
      Math.hypot(axes.x(middle(own)) - start.offsetX, axes.y(own.popen) - start.offsetY),
    );
    const nearest = distances.reduce(
      (best, distance, k) => (distance < distances[best] ? k : best),
      0,
    );
    return {
      move(event) {
        band = [at(start), at(event)].sort((a, b) => a - b);
        redraw();
      },
      async end(event) {
        if (Math.abs(event.offsetY - start.offsetY) > 4) await choose(found, "popen", band);
        else if (distances[nearest] < 20) open(clusters, nearest);
        band = null;
        redraw();
      },
    };
  }
  const hint = h(
    "span.help",
    {},
    "Click a cluster to see it in the trace. Drag up or down to keep a range of Popen. Hollow ones are left out.",
  );
  return h(
    "div.figures",
    {},
    h(
      "figure",
      {},
      h("figcaption", {}, hint),
      chart("cluster-chart", "The Popen of each cluster", draw, press),
    ),
  );
}

function listed({ clusters }) {
  const ms = (seconds) => number(seconds === null ? null : 1e3 * seconds);
  const columns = [
    "",
    "start (s)",
    "duration (ms)",
    "openings",
    "Popen",
    "mean open (ms)",
    "mean closed (ms)",
    "mode",
    "kept",
  ];
  const rows = clusters.map((own, k) => [
    k + 1,
    own.start.toFixed(3),
    ms(own.duration),
    own.openings,
    number(own.popen),
    ms(own.mean_open),
    ms(own.mean_closed),
    own.mode || "–",
    own.selected ? "yes" : "no",
  ]);
  return table({ heading: "Clusters", columns, rows }, (k) => ({
    class: "clickable",
    onclick: () => open(clusters, k),
  }));
}

function selection(found) {
  const chosen = records()[recordIndex()].select ?? {},
    [low, high] = chosen.popen ?? [];
  const set = (key) => (value) => choose(found, key, value);
  const limit = (k) => (value) =>
    set("popen")(() => {
      const range = (records()[recordIndex()].select?.popen ?? [0, 1]).with(k, value ?? k);
      return String(range) === "0,1" ? null : range;
    });
  const modes = found.modes.map((_, k) => [k + 1, `mode ${k + 1}`]);
  const rows = found.modes.map((own, k) => [
    k + 1,
    number(own.popen),
    time(own.mean_open),
    `${number(100 * own.share, 2)}%`,
  ]);
  const kept = found.clusters.filter((own) => own.selected).length;
  return [
    !found.t_crit &&
      notice(
        "The record has no t_crit, so no closing ends a cluster. Set one among the dwells.",
        "note",
      ),
    h(
      "p",
      { id: "kept" },
      `${number(kept)} of ${number(found.clusters.length)} clusters are kept. t_crit is ${found.t_crit ? time(found.t_crit) : "not set"}. `,
      button("to-dwells", "Change it", () => go({ view: "dwells" }), { class: "link" }),
    ),
    field("Popen from", numeric("popen-low", low, limit(0), { placeholder: "0" })),
    field("Popen to", numeric("popen-high", high, limit(1), { placeholder: "1" })),
    field(
      "Fewest openings",
      numeric("min-openings", chosen.min_openings, set("min_openings"), { placeholder: "1" }),
    ),
    (modes.length > 1 || chosen.mode) &&
      field(
        "Mode",
        select("mode", chosen.mode, [["", "all"], ...modes], (text) =>
          set("mode")(text && Number(text)),
        ),
      ),
    h(
      "div.chips",
      {},
      modes.map(([mode, label]) =>
        h(
          "span.key",
          {},
          h("i", { paint: (mark) => Object.assign(mark.style, { background: modeColour(mode) }) }),
          label,
        ),
      ),
    ),
    table({ heading: "Modes", columns: ["", "Popen", "mean open", "time"], rows }),
    notices(found.notices),
  ];
}

export function clustersView() {
  const found = use("clusters", { record: recordIndex() });
  const clear = () => edit("keep all clusters", [["records", recordIndex(), "select"], null]);
  return h(
    "div.split",
    {},
    h(
      "div.column",
      {},
      card("grow", "Clusters and modes", exporter("clusters"), when(found, scatter)),
      found.data && card("grow.list", null, null, listed(found.data)),
    ),
    h(
      "aside.column",
      {},
      card(
        "settings",
        "Selection",
        recordChooser(),
        found.data && selection(found.data),
        rejectedChips(),
        records()[recordIndex()].select && button("keep-all", "Keep all clusters", clear),
      ),
    ),
  );
}

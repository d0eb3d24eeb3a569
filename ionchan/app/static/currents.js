// Macroscopic currents: their protocols and sizes, and each under the mean that is predicted.

import { chart } from "./charts.js";
import {
  button,
  card,
  checkbox,
  field,
  h,
  input,
  notice,
  numeric,
  quantity,
  select,
} from "./elements.js";
import { ligands } from "./files.js";
import { asTable, currents, edit, page } from "./state.js";
import { Axes, COLOURS, limitsOf, ticks } from "./viewer.js";

const TWO_STATES = [
  [["states"], { O: { class: "open" }, C: { class: "closed" } }],
  [["rates"], { O_C: { from: "O", to: "C", value: 100 }, C_O: { from: "C", to: "O", value: 100 } }],
];

/** Adds a trace as a current. Its `name` is its path in the folder, and the spec needs its own. */
export function addCurrent(name) {
  const [from, to] = [page.state.spec.split("/").slice(0, -1), name.split("/")];
  const shared = from.findIndex((part, k) => part !== to[k]),
    common = shared < 0 ? from.length : shared;
  const file = [...from.slice(common).map(() => ".."), ...to.slice(common)].join("/");
  const first = page.state.content.states ? [] : TWO_STATES;
  return edit(`add ${to.at(-1)}`, ...first, [
    ["currents", currents().length],
    { file, voltage: "file" },
  ]);
}

/** A field for one value, or for a list with one for each sweep of a family. */
function stepField(id, value, usual, save) {
  const parsed = (text) =>
    text
      .split(",")
      .map((part) =>
        Number.isNaN(Number(part)) ? part.trim().replace("µ", "u") : `${part.trim()} ${usual}`,
      );
  const shown = [value ?? []]
    .flat()
    .map((own) => (typeof own === "number" ? `${own} ${usual.at(-1)}` : own));
  return input(
    id,
    shown.join(", "),
    (text) => save(text && (text.includes(",") ? parsed(text) : parsed(text)[0])),
    { placeholder: usual },
  );
}

function protocol(current, k) {
  const steps = current.protocol ?? [],
    set =
      (...keys) =>
      (value) =>
        edit("change the protocol", [["currents", k, "protocol", ...keys], value]);
  const cells = (step, n) => [
    `Step ${n + 1}`,
    stepField(`duration-${k}-${n}`, step.duration, "ms", set(n, "duration")),
    stepField(`step-voltage-${k}-${n}`, step.voltage, "mV", set(n, "voltage")),
    ...ligands().map((name) =>
      stepField(
        `step-${name}-${k}-${n}`,
        step.concentrations?.[name],
        "µM",
        set(n, "concentrations", name),
      ),
    ),
    button(null, "Remove", () => set(n)(null), { class: "small" }),
  ];
  const titles = ["", "Duration", "Voltage", ...ligands().map((name) => `[${name}]`), ""];
  return [
    steps.length > 0 &&
      h(
        "table",
        {},
        h(
          "thead",
          {},
          h(
            "tr",
            {},
            titles.map((title) => h("th", {}, title)),
          ),
        ),
        h(
          "tbody",
          {},
          steps.map((step, n) =>
            h(
              "tr",
              {},
              cells(step, n).map((cell) => h("td", {}, cell)),
            ),
          ),
        ),
      ),
    h(
      "div.toolbar",
      {},
      button(`add-step-${k}`, "+ Step", () => set(steps.length)({ duration: "10 ms" }), {
        class: "small",
      }),
      h(
        "span.help",
        {},
        "What a step leaves blank stays as it was. Values with commas between are those of successive sweeps.",
      ),
    ),
  ];
}

function currentCard(current, k) {
  const set = (key) => (value) => edit(`change ${key}`, [["currents", k, key], value]),
    { mistake } = page.state;
  function size(key, label, control, usual) {
    const given = current[key],
      isTable = typeof given === "object",
      value = isTable ? given.value : given;
    const fix = (on) =>
      set(key)(() => ({ ...asTable(["currents", k, key], usual), fixed: on || null }));
    const save = (next) => set(key)(isTable && next !== null ? { ...given, value: next } : next);
    return [
      field(label, control(`${key}-of-${k}`, value, save, { placeholder: String(usual) })),
      checkbox(`${key}-fixed-${k}`, isTable && given.fixed, "fixed", fix),
    ];
  }
  const spans = (text) => text?.split(",").map((span) => span.trim()) ?? null;
  const isBlamed =
    mistake?.includes(`current ${k + 1}`) ||
    mistake?.includes(`current '${current.name ?? `current${k + 1}`}'`);
  return card(
    "sheet",
    `Macroscopic current ${k + 1}: ${current.file ?? "no file"}`,
    button(
      `remove-current-${k}`,
      "Remove",
      () => edit("remove a current", [["currents", k], null]),
      { class: "small" },
    ),
    isBlamed && notice(mistake, "error"),
    h(
      "div.fields",
      {},
      field(
        "Voltage",
        quantity(`voltage-of-${k}`, current.voltage, "mV", set("voltage")),
        "A holding potential, or “file” for the trace's own voltage signal",
      ),
      field(
        "Reversal",
        quantity(`reversal-${k}`, current.reversal, "mV", set("reversal"), { placeholder: "0 mV" }),
      ),
      size("channels", "Channels", numeric, 100),
      size(
        "conductance",
        "Conductance",
        (id, value, save, more) => quantity(id, value, "pS", save, more),
        "20 pS",
      ),
      field(
        "Noise",
        select(
          `noise-${k}`,
          current.noise ?? "gating",
          [
            ["gating", "of gating"],
            ["white", "white"],
          ],
          set("noise"),
        ),
      ),
      field(
        "Sampling",
        quantity(`sampling-of-${k}`, current.sampling, "µs", set("sampling"), {
          placeholder: "the file's",
        }),
      ),
      field(
        "Leave out",
        input(
          `exclude-of-${k}`,
          [current.exclude ?? []].flat().join(", "),
          (text) => set("exclude")(spans(text)),
          { class: "long", placeholder: "250ms-255ms, 3:0-20ms" },
        ),
      ),
    ),
    protocol(current, k),
  );
}

export const currentCards = () => currents().map(currentCard);

/** A current's sweeps, each under its predicted mean. */
export function predictedCurrent(sweeps) {
  function draw(canvas) {
    const largest = Math.max(
      ...sweeps.flatMap(({ recorded }) => limitsOf(recorded.values).map(Math.abs)),
    );
    const [scale, unit] = largest > 2e-9 ? [1e9, "nA"] : [1e12, "pA"];
    const points = ({ times, values }) =>
      times.map((at, k) => [1e3 * at, values[k] === null ? null : scale * values[k]]);
    const lines = sweeps.flatMap(({ recorded, fitted }) => [points(recorded), points(fitted)]);
    const end = Math.max(...lines.map((line) => line.at(-1)[0]));
    const axes = new Axes(canvas, [0, end], limitsOf(lines.flat().map((point) => point[1])));
    axes.frame("Time (ms)", ticks(0, end, axes.width / 90), `Current (${unit})`);
    for (const [k, line] of lines.entries())
      axes.line(line, k % 2 ? COLOURS.ideal : "#8c959f", k % 2 ? 2 : 1);
    return axes;
  }
  return h(
    "div.figures",
    {},
    h("figure", {}, chart("current", "The current and its predicted mean", draw)),
  );
}

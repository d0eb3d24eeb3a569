// Files: the sheet of records with their conditions, and the folder's other files.

import { addCurrent, currentCards } from "./currents.js";
import {
  button,
  card,
  checkbox,
  empty,
  field,
  h,
  input,
  notice,
  number,
  numeric,
  quantity,
  select,
} from "./elements.js";
import {
  change,
  command,
  currents,
  edit,
  finished,
  go,
  isRunning,
  openSpec,
  page,
  recordSetter,
  records,
  redraw,
  use,
  when,
} from "./state.js";

/** What was typed to help a refused file be read, by the file's name. */
const hints = new Map();

async function add(names, options = {}) {
  await finished(change("add", { names, options }));
}

async function example() {
  const made = await finished(command("example"));
  if (made) openSpec(made.spec, "trace");
}

async function chooseFolder() {
  if (await command("choose_folder")) openSpec(null);
}

/** Those that the mechanism binds or that a record names, or else one to begin with. */
export function ligands() {
  const bound = Object.values(page.state.content.rates ?? {}).map((rate) => rate.ligand);
  const names = [
    ...bound,
    ...records().flatMap((record) => Object.keys(record.concentrations ?? {})),
  ].filter(Boolean);
  return names.length ? [...new Set(names)] : ["agonist"];
}

export function deadTimeField(id, record, set) {
  const one = (name, value, ...keys) =>
    quantity(name, value, "µs", set("dead_time", ...keys), { "aria-label": `Dead time ${keys}` });
  if (typeof record.dead_time !== "object") return one(id, record.dead_time);
  return h(
    "span.pair",
    {},
    ["open", "closed"].map((side) => one(`${id}-${side}`, record.dead_time[side], side)),
  );
}

/** CHS vectors need a t_crit, so they go with it. */
export function setTCrit(index, value) {
  const vectors = value === null ? [[["records", index, "vectors"], null]] : [];
  return edit("change t_crit", [["records", index, "t_crit"], value], ...vectors);
}

function recordRow(record, k) {
  const set = recordSetter(k),
    source = page.state.records[k],
    labelled = (name) => ({ "aria-label": `${name} of record ${k + 1}` });
  const open = () => go({ record: k, view: source.options ? "trace" : "dwells" });
  const cells = [
    k + 1,
    [
      button(`open-${k}`, source.name, open, { class: "link" }),
      source.error && notice(source.error, "error"),
    ],
    input(`patch-${k}`, record.patch, set("patch"), {
      placeholder: "its own",
      ...labelled("Patch"),
    }),
    input(`cohort-${k}`, record.cohort, set("cohort"), {
      placeholder: "none",
      ...labelled("Cohort"),
    }),
    ...ligands().map((name) =>
      quantity(
        `concentration-${name}-${k}`,
        record.concentrations?.[name],
        "µM",
        set("concentrations", name),
        labelled(name),
      ),
    ),
    quantity(`voltage-${k}`, record.voltage, "mV", set("voltage"), labelled("Voltage")),
    deadTimeField(`dead-time-${k}`, record, set),
    quantity(`t-crit-${k}`, record.t_crit, "ms", (value) => setTCrit(k, value), labelled("t_crit")),
    numeric(`channels-${k}`, record.channels, set("channels"), {
      placeholder: "1",
      ...labelled("Channels"),
    }),
    button(`remove-${k}`, "Remove", () => edit("remove a record", [["records", k], null]), {
      class: "small",
      title: "Take it out of the spec. The file stays.",
    }),
  ];
  return h(
    "tr",
    {},
    cells.map((cell) => h("td", {}, cell)),
  );
}

function sheet() {
  const titles = [
    "",
    "File",
    "Patch",
    "Cohort",
    ...ligands().map((name) => `[${name}]`),
    "Voltage",
    "Dead time",
    "t_crit",
    "Channels",
    "",
  ];
  const { mistake } = page.state;
  return card(
    "sheet",
    "Records",
    button("next", "Look at the trace", () => go({ view: "trace" }), { class: "primary" }),
    /^records? /.test(mistake ?? "") && notice(mistake, "error"),
    h(
      "div.scroll",
      {},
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
        h("tbody", {}, records().map(recordRow)),
      ),
    ),
    h(
      "p.help",
      {},
      "All the records are fitted together. Records from one patch share its name. A cohort is a set of patches to compare with others, such as “wild type”.",
    ),
  );
}

/** The message of a file that was refused, and the options that may let it be read. */
function retry({ name, kind, error }, k) {
  const options = hints.get(name) ?? {};
  const set = (key) => (value) => {
    hints.set(name, { ...hints.get(name), [key]: value ?? undefined });
    redraw();
  };
  const choice = (key, names) =>
    select(
      `hint-${key}-${k}`,
      options[key],
      [["", "automatic"], ...names.map((own) => [own, own])],
      set(key),
    );
  const fields =
    kind === "trace"
      ? [
          field("Signal", numeric(`hint-signal-${k}`, options.signal, set("signal"))),
          field("Series", numeric(`hint-series-${k}`, options.series, set("series"))),
          field(
            "Sweeps",
            input(`hint-sweeps-${k}`, options.sweeps, set("sweeps"), { placeholder: "1,4-9" }),
          ),
          field(
            "Window",
            input(`hint-window-${k}`, options.window, set("window"), { placeholder: "10ms-110ms" }),
          ),
          field("Levels", numeric(`hint-levels-${k}`, options.levels, set("levels"))),
          field(
            "Amplitudes",
            input(`hint-amplitudes-${k}`, options.amplitudes, set("amplitudes"), {
              placeholder: "-4,-8 pA",
            }),
          ),
          field("Openings go", choice("polarity", ["up", "down"])),
        ]
      : [field("Unit of time", choice("time_unit", ["s", "ms", "us"]))];
  const sampling = field(
    "Sampling",
    quantity(`hint-sampling-${k}`, options.sampling, "µs", set("sampling")),
  );
  return h(
    "tr.retry",
    {},
    h("td", { colspan: 4 }, notice(error, "error"), h("div.fields", {}, sampling, fields)),
  );
}

function folderRows(files) {
  const size = (bytes) =>
    bytes < 1e6 ? `${number(bytes / 1e3, 2)} kB` : `${number(bytes / 1e6, 2)} MB`;
  return files.map((file, k) => {
    const adding = button(
      `add-${k}`,
      file.error ? "Try again" : "Add",
      () => add([file.name], hints.get(file.name)),
      { class: "small add", disabled: isRunning("traces") },
    );
    const asCurrent =
      file.kind === "trace" &&
      button(`add-current-${k}`, "Add as a macroscopic current", () => addCurrent(file.name), {
        class: "small",
      });
    const cells = [
      file.name,
      file.kind === "trace" ? "Trace" : "Dwell times",
      size(file.size),
      h("span.pair", {}, asCurrent, adding),
    ];
    return [
      h(
        "tr",
        { "data-file": file.name },
        cells.map((cell) => h("td", {}, cell)),
      ),
      file.error && retry(file, k),
    ];
  });
}

function folderCard(listing) {
  const { state } = page,
    used = new Set([...state.records.map(({ name }) => name), ...(state.currents ?? [])]);
  const files = listing.filter(
    ({ name, kind }) => ["trace", "dwells"].includes(kind) && !used.has(name),
  );
  const specs = new Set([
    state.spec,
    "spec.toml",
    ...listing.filter(({ kind }) => kind === "spec").map(({ name }) => name),
  ]);
  const disabled = isRunning("traces"),
    isNew = !records().length && !currents().length;
  const starts = [
    state.can_choose && button("choose-folder", "Open a folder…", chooseFolder),
    button("example", "Try an example", example, {
      disabled,
      class: isNew && !files.length && "primary",
    }),
  ];
  const tools = [
    specs.size > 1 &&
      field(
        "Spec",
        select(
          "spec",
          state.spec,
          [...specs].map((name) => [name, name]),
          (name) => openSpec(name),
        ),
      ),
    (files.length > 0 || !isNew) && starts,
    files.length > 1 &&
      button("add-all", `Add all ${files.length}`, () => add(files.map(({ name }) => name)), {
        disabled,
        class: isNew && "primary",
      }),
  ];
  let body = h("table", {}, h("tbody", {}, folderRows(files)));
  if (!files.length) {
    body = isNew
      ? empty(
          "This folder has no recordings",
          `${state.can_choose ? "Open the folder that holds your amplifier's files" : "Copy your amplifier's files into it, and reload this page"}. Or begin with a simulated channel.`,
          starts,
        )
      : h("p.help", {}, "Every recording in the folder is in the sheet.");
  }
  const advice =
    isNew &&
    files.length > 0 &&
    h(
      "p",
      {},
      "Add the recordings to analyse. A trace is idealised as it is added, and no file of yours is ever changed.",
    );
  return card("folder", state.folder, tools, advice, body);
}

export function filesView() {
  return h(
    "div.column",
    {},
    records().length > 0 && sheet(),
    currentCards(),
    when(use("listing"), folderCard),
  );
}

/** The keys of a record that say how its dwells are grouped. */
export function groupingFields(record, index) {
  const set = recordSetter(index),
    states = Object.keys(page.state.content.states ?? {});
  const start = typeof record.start === "object" ? "as in the spec" : record.start;
  const vectors = [
    ["chs", "bursts (CHS vectors)"],
    ["equilibrium", "clusters (equilibrium)"],
  ];
  return [
    field(
      "Dead time",
      deadTimeField("dead-time", record, set),
      "The shortest interval that the recording reliably detects",
    ),
    field(
      "t_crit",
      quantity("t-crit", record.t_crit, "ms", (value) => setTCrit(index, value), {
        placeholder: "none",
      }),
      "Longer closings separate groups, and are not fitted",
    ),
    record.t_crit !== undefined &&
      field("Groups are", select("vectors", record.vectors ?? "chs", vectors, set("vectors"))),
    field(
      "Sweeps start in",
      select(
        "start",
        start,
        [["", "a steady state"], ...states.map((name) => [name, name])],
        set("start"),
      ),
    ),
    checkbox("drop-stacked", record.drop_stacked, "Leave out groups with stacked openings", (on) =>
      set("drop_stacked")(on || null),
    ),
  ];
}

// The mechanism: drawing it, setting its states and rates, and the densities that it predicts.

import { densities } from "./charts.js";
import { predictedCurrent } from "./currents.js";
import { boxOf, placesOf, rateUnit, rowsOf, shapes } from "./diagram.js";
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
import { analyse, fitButton } from "./results.js";
import {
  asTable,
  change,
  currents,
  edit,
  exporter,
  finished,
  go,
  isRunning,
  page,
  recordChooser,
  recordIndex,
  records,
  redraw,
  say,
  use,
  when,
} from "./state.js";

const LAWS = [
  ["", "exponential"],
  ["gamma", "gamma"],
  ["inverse_gaussian", "inverse Gaussian"],
  ["weibull", "Weibull"],
  ["lognormal", "lognormal"],
];
const TEMPLATES = {
  co: "C – O",
  cco: "C – C – O",
  coc: "C – O – C",
  ccco: "C – C – C – O",
  ccoo: "C – C – O – O",
  occo: "O – C – C – O",
  "del-castillo-katz": "del Castillo & Katz (ligand)",
  "c+c+co": "Two bindings, then opening (ligand)",
  ch82: "Colquhoun & Hawkes 1982 (ligand)",
  flip2: "Flip, two sites (ligand)",
  flip3: "Flip, three sites (ligand)",
};
const SETTERS = {
  value: "a value",
  tie: "a tie to another",
  reversible: "reversibility",
  ec50: "an EC50",
};

/** @type {any} What is chosen, dragged or being tried. None of it is in the spec yet. */
const own = {
  chosen: null,
  tool: "move",
  drag: null,
  trial: {},
  current: null,
  source: null,
  rateSet: 1,
  maxStates: 5,
};

const content = () => page.state.content;
const states = () => content().states ?? {};
const rates = () => content().rates ?? {};
const places = () => ({ ...placesOf(content(), page.state.places), ...own.drag?.moved });
const unused = (stem, taken, k = 1) =>
  `${stem}${k}` in taken ? unused(stem, taken, k + 1) : `${stem}${k}`;
const setter = (key) => (value) => {
  own[key] = value;
  redraw();
};
const choose = (kind, name) => setter("chosen")(kind && { kind, name });

function classNames() {
  const listed = Object.entries(content().classes ?? { closed: { level: 0 }, open: { level: 1 } });
  return listed.sort(([, a], [, b]) => a.level - b.level).map(([name]) => name);
}

/** Whether the spec's mistake names this state or rate. */
function isBlamed(kind, name) {
  const mistake = page.state.mistake ?? "",
    pieces = mistake
      .match(/no rate connects \((.*)\)/)?.[1]
      .split("; ")
      .map((piece) => piece.split(", "));
  if (pieces)
    return (
      kind === "states" &&
      pieces
        .sort((a, b) => b.length - a.length)
        .slice(1)
        .flat()
        .includes(name)
    );
  const other = kind === "states" ? "rate" : "state";
  return (
    mistake.replaceAll(`${other} '${name}'`, "").includes(`'${name}'`) ||
    mistake.includes(`'${name}.`)
  );
}

async function addState(isOpen) {
  const name = unused(isOpen ? "O" : "C", states()),
    taken = Object.values(places());
  const [x, y] = places()[own.chosen?.name] ?? taken.at(-1) ?? [-190, 0];
  const near = [
    [190, 0],
    [0, 130],
    [-190, 0],
    [0, -130],
    [190, 130],
    [-190, 130],
  ].map(([dx, dy]) => [x + dx, y + dy]);
  const free = near.find(([a, b]) => taken.every(([c, d]) => Math.hypot(a - c, b - d) > 90)) ?? [
    Math.max(...taken.map(([a]) => a)) + 190,
    y,
  ];
  await edit(
    `add ${name}`,
    [["states", name], { class: classNames().at(isOpen ? -1 : 0) }],
    [["places"], { ...places(), [name]: free }],
  );
  own.tool = "connect";
  choose("states", name);
}

async function connect(from, to) {
  const missing = [
    [from, to],
    [to, from],
  ].filter(([a, b]) => !Object.values(rates()).some((rate) => rate.from === a && rate.to === b));
  const names = missing.map(([a, b]) =>
    `${a}_${b}` in rates() ? unused(`${a}_${b}_`, rates()) : `${a}_${b}`,
  );
  if (!missing.length) return say(`${from} and ${to} are already connected both ways.`);
  await edit(
    `connect ${from} and ${to}`,
    ...missing.map(([a, b], k) => [["rates", names[k]], { from: a, to: b, value: 100 }]),
    [["places"], places()],
  );
  choose("rates", names[0]);
}

function removeChosen() {
  const { kind, name } = own.chosen,
    touches = ([, rate]) => kind === "states" && [rate.from, rate.to].includes(name);
  const arrows = Object.entries(rates())
    .filter(touches)
    .map(([key]) => [["rates", key], null]);
  own.chosen = null;
  return edit(`delete ${name}`, [[kind, name], null], ...arrows, [
    ["places"],
    { ...places(), ...(kind === "states" && { [name]: null }) },
  ]);
}

/** Renames a state or a rate, and all that refers to it. */
async function rename(kind, old, name) {
  if (!name || name in content()[kind])
    return say(name ? `The name ${name} is taken.` : "It needs a name.", "error");
  /** @type {any[]} */
  const changes = [
    [[kind, name], content()[kind][old]],
    [[kind, old], null],
  ];
  for (const [key, rate] of Object.entries(rates())) {
    for (const part of kind === "states" ? ["from", "to"] : ["tie"])
      if (rate[part] === old) changes.push([["rates", key, part], name]);
    if (kind === "rates" && rate.voltage_slope?.tie === old)
      changes.push([["rates", key, "voltage_slope", "tie"], name]);
  }
  if (kind === "states") {
    changes.push([["places"], { ...places(), [name]: places()[old], [old]: null }]);
    for (const [k, { start }] of records().entries()) {
      if (start === old) changes.push([["records", k, "start"], name]);
      else if (typeof start?.[old] === "number")
        changes.push([["records", k, "start"], { ...start, [name]: start[old], [old]: null }]);
    }
  }
  await edit(`rename ${old}`, ...changes);
  choose(kind, name);
}

export function mechanismKey(event) {
  if (event.key === "Delete" && own.chosen) removeChosen();
  if (event.key === "Escape") choose(null);
}

function diagram() {
  const pointOf = (event) => {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(
      event.target.closest("svg").getScreenCTM().inverse(),
    );
    return [Math.round(x / 10) * 10, Math.round(y / 10) * 10];
  };
  const marks = (kind) => (name) =>
    [
      own.chosen?.kind === kind && own.chosen.name === name && "chosen",
      isBlamed(kind, name) && "wrong",
    ]
      .filter(Boolean)
      .join(" ");
  function press(event) {
    const { state, rate } = event.target.closest("g")?.dataset ?? {};
    /** @type {any} */ (document.activeElement).blur();
    if (state) {
      own.drag = {
        name: state,
        start: pointOf(event),
        at: pointOf(event),
        connects: own.tool === "connect" || event.shiftKey,
      };
      event.currentTarget.setPointerCapture(event.pointerId);
    }
    choose(state ? "states" : rate && "rates", state ?? rate);
  }
  function move(event) {
    const { drag } = own;
    if (!drag || drag.ended) return;
    drag.at = pointOf(event);
    if (!drag.connects && (drag.moved || String(drag.at) !== String(drag.start)))
      drag.moved = { [drag.name]: drag.at };
    redraw();
  }
  async function release() {
    const { drag } = own;
    if (!drag) return;
    drag.ended = true;
    const [target] =
      Object.entries(places()).find(
        ([name, [x, y]]) => name !== drag.name && Math.hypot(x - drag.at[0], y - drag.at[1]) < 50,
      ) ?? [];
    if (drag.moved) await edit(`move ${drag.name}`, [["places"], places()]);
    else if (drag.connects && target) await connect(drag.name, target);
    if (own.drag === drag) setter("drag")(null);
  }
  // The view stays still during a drag, or the state would run from the pointer.
  const paint = (svg) =>
    own.drag ||
    !svg.clientWidth ||
    svg.setAttribute("viewBox", boxOf(places(), svg.clientWidth, svg.clientHeight, 1.2));
  return h(
    "svg.diagram",
    {
      id: "diagram",
      class: own.tool,
      paint,
      onpointerdown: press,
      onpointermove: move,
      onpointerup: release,
    },
    shapes(
      content(),
      places(),
      { ...page.state.values, ...own.trial },
      { marks: marks("rates") },
      { marks: marks("states") },
    ),
    own.drag?.connects && h("path.rubber", { d: `M${places()[own.drag.name]}L${own.drag.at}` }),
  );
}

/** A slider in the logarithm of a parameter. The densities follow it, and letting go saves it. */
function slider(name, value, save) {
  const middle = Math.log10(value),
    at = ({ target }) => Number((10 ** target.value).toPrecision(3));
  return (
    value > 0 &&
    h("input", {
      id: "slider",
      type: "range",
      "aria-label": name,
      min: middle - 2,
      max: middle + 2,
      step: 0.01,
      value: Math.log10(own.trial[name] ?? value),
      oninput: (event) => setter("trial")({ [name]: at(event) }),
      async onchange(event) {
        await save(at(event));
        setter("trial")({});
      },
    })
  );
}

/** A number that may be a table in the spec, such as a shape that is held fixed. */
function parameter(id, label, keys, placeholder) {
  const given = content()[keys[0]][keys[1]][keys[2]],
    set = (value) => edit(`change ${keys[1]}`, [keys, value]);
  const isTable = typeof given === "object",
    value = isTable ? given.value : given;
  const fix = (fixed) => set(() => ({ ...asTable(keys, 1), fixed: fixed || null }));
  const save = (next) =>
    set(isTable && next !== null ? { ...given, value: next, tie: null } : next);
  return {
    value,
    save,
    fields: [
      field(
        label,
        numeric(id, value, save, { placeholder: given?.tie ? `as ${given.tie}` : placeholder }),
      ),
      (value !== undefined || id === "shape") &&
        checkbox(`${id}-fixed`, isTable && given.fixed, "Hold it fixed", fix),
    ],
  };
}

function setKeys(kind, name, keys) {
  return edit(
    `change ${name}`,
    ...Object.entries(keys).map(([key, value]) => [[kind, name, key], value]),
  );
}

function stateFields(name, state) {
  const set = (key) => (value) => setKeys("states", name, { [key]: value });
  const setLaw = (law) => setKeys("states", name, law ? { law } : { law, shape: null });
  const shape = parameter("shape", "Shape", ["states", name, "shape"], "1"),
    law = state.law === "exponential" ? "" : state.law;
  return [
    field(
      "Class",
      select(
        "class",
        state.class === "shut" ? "closed" : state.class,
        classNames().map((kind) => [kind, kind]),
        set("class"),
      ),
    ),
    field("Law", select("law", law, LAWS, setLaw), "The law of the time spent in the state"),
    law && [shape.fields, slider(`${name}.shape`, shape.value ?? 1, shape.save)],
  ];
}

function rateFields(name, rate) {
  const merge = (keys) => setKeys("rates", name, keys),
    set = (key) => (value) => merge({ [key]: value });
  const kind = ["tie", "reversible", "ec50"].find((key) => rate[key]) ?? "value";
  const others = Object.keys(rates()).filter((other) => other !== name),
    now = Number((page.state.values?.[name] ?? 100).toPrecision(4));
  const sloped = others.filter(
    (other) => rates()[other].voltage_slope !== undefined && !rates()[other].voltage_slope.tie,
  );
  const cleared = Object.fromEntries(
    [
      "value",
      "tie",
      "factor",
      "reversible",
      "ec50",
      "fixed",
      "bounds",
      "prior",
      "per",
      "values",
    ].map((key) => [key, null]),
  );
  const setKind = (next) =>
    merge({
      ...cleared,
      [next]: { value: now, tie: others[0], reversible: true, ec50: "10 uM" }[next],
    });
  const bound = (k) => (value) =>
    set("bounds")(
      value === null ? null : () => (rates()[name].bounds ?? [1e-3, 1e10]).with(k, value),
    );
  const per = [
    ["", "all records"],
    ["record", "each record"],
    ["patch", "each patch"],
    ["cohort", "each cohort"],
  ];
  function setLigand(ligand) {
    // The constant changes its unit, so it is scaled to keep the rate at the first concentration.
    const molar = (named) => (named && page.state.records[0]?.concentrations?.[named]) || 1;
    const scaled = typeof rate.value === "number" && {
      value: Number(((rate.value * molar(rate.ligand)) / molar(ligand)).toPrecision(4)),
    };
    return merge({ ligand, ...scaled });
  }
  return [
    field("Set by", select("set-by", kind, Object.entries(SETTERS), setKind)),
    kind === "value" && [
      field(
        `Value (${rateUnit(rate)})`,
        numeric("value", own.trial[name] ?? rate.value, (value) => merge({ value, values: null })),
      ),
      slider(name, rate.value, (value) => merge({ value, values: null })),
      checkbox("fixed", rate.fixed, "Hold it fixed", (on) => set("fixed")(on || null)),
    ],
    kind === "tie" && [
      field(
        "Tied to",
        select(
          "tie",
          rate.tie,
          others.map((other) => [other, other]),
          set("tie"),
        ),
      ),
      field("Times", numeric("factor", rate.factor, set("factor"), { placeholder: "1" })),
    ],
    kind === "ec50" && field("EC50", quantity("ec50", rate.ec50, "µM", set("ec50"))),
    field(
      "Ligand",
      input("ligand", rate.ligand, setLigand, { placeholder: "none", list: "ligands" }),
      "The rate is multiplied by its concentration",
    ),
    h(
      "datalist",
      { id: "ligands" },
      ligands().map((value) => h("option", { value })),
    ),
    parameter("slope", "Voltage slope (V⁻¹)", ["rates", name, "voltage_slope"], "none").fields,
    sloped.length > 0 &&
      field(
        "Or the slope of",
        select(
          "slope-tie",
          rate.voltage_slope?.tie,
          [["", "its own"], ...sloped.map((other) => [other, other])],
          (tie) => set("voltage_slope")(tie && { tie }),
        ),
      ),
    kind === "value" && [
      field(
        `Bounds (${rateUnit(rate)})`,
        h(
          "span.pair",
          {},
          ["low", "high"].map((end, k) =>
            numeric(`bound-${end}`, rate.bounds?.[k], bound(k), { placeholder: end }),
          ),
        ),
      ),
      field(
        "One value for",
        select("per", rate.per, per, (next) => merge({ per: next, values: null })),
      ),
    ],
  ];
}

function inspector() {
  const { kind, name } = own.chosen ?? {},
    entry = content()[kind]?.[name];
  if (!entry)
    return card(
      "settings",
      "States and rates",
      null,
      h("p.help", {}, "Click a state or an arrow to set its class, law, value, ligand or tie."),
    );
  const title = kind === "states" ? `State ${name}` : `Rate from ${entry.from} to ${entry.to}`;
  return card(
    "settings",
    title,
    button("delete", "Delete", removeChosen, { class: "small" }),
    isBlamed(kind, name) && notice(page.state.mistake, "error"),
    field(
      "Name",
      input("name", name, (next) => rename(kind, name, next)),
    ),
    kind === "states" ? stateFields(name, entry) : rateFields(name, entry),
  );
}

function starts() {
  const hasData = records().length > 0,
    disabled = isRunning("traces");
  const template = (name) => finished(change("template", { name }));
  const stored = (use("listing").data ?? []).filter(
    ({ name, kind }) => ["mechanism", "spec"].includes(kind) && name !== page.state.spec,
  );
  const sets = own.source && use("rate_sets", { name: own.source }, own.source);
  const take = () =>
    change("import_mechanism", { name: own.source, rate_set: Number(own.rateSet) });
  return card(
    "settings",
    "Start from",
    null,
    hasData
      ? [
          field(
            "The dwells",
            button("suggest", "Suggest one", () => template(null), { disabled }),
            "A state for each exponential component",
          ),
          field(
            "A template",
            select("template", "", [["", "choose…"], ...Object.entries(TEMPLATES)], template, {
              disabled,
            }),
          ),
        ]
      : h(
          "p.help",
          {},
          "Add a record, and its dwells will give the templates their starting rates.",
        ),
    stored.length
      ? field(
          "A file",
          select(
            "mechanism-file",
            own.source,
            [["", "choose…"], ...stored.map(({ name }) => [name, name])],
            (name) => {
              own.rateSet = 1;
              setter("source")(name);
            },
          ),
        )
      : h("p.help", {}, "To start from a .mec file, copy it into the folder."),
    sets &&
      when(sets, (titles) => [
        titles.length > 1 &&
          field(
            "Rate set",
            select(
              "rate-set",
              own.rateSet,
              titles.map((title, k) => [k + 1, title]),
              setter("rateSet"),
            ),
          ),
        field("", button("import", "Use it", take)),
      ]),
    hasData &&
      field(
        "A search of states",
        h(
          "span.pair",
          {},
          select(
            "max-states",
            own.maxStates,
            [2, 3, 4, 5, 6, 7, 8].map((count) => [count, `to ${count}`]),
            setter("maxStates"),
          ),
          button("search", "Run", () => analyse("search", { max_states: Number(own.maxStates) }), {
            disabled: !!page.state.mistake || isRunning("analyses"),
          }),
        ),
      ),
  );
}

/** A record's dwells, or a macroscopic current, under what the mechanism predicts. */
function predicted() {
  const title = "Prediction",
    values = own.trial;
  if (!records().length && !currents().length)
    return card(
      "grow",
      title,
      null,
      h("p.help", {}, "Add a record to see the predicted densities over its dwells."),
    );
  if (page.state.mistake)
    return card(
      "grow",
      title,
      null,
      h("p.help", {}, "It returns as soon as the mechanism is whole."),
    );
  const chosen = own.current ?? (records().length ? null : 0),
    current = Math.min(Number(chosen ?? -1), currents().length - 1);
  const choices = [
    ...(records().length ? [["", "Dwells"]] : []),
    ...currents().map((_, k) => [k, `Current ${k + 1}`]),
  ];
  const chooser =
    choices.length > 1 &&
    select("predicted", chosen, choices, setter("current"), { "aria-label": "What to predict" });
  if (current < 0) {
    return card(
      "grow",
      "Predicted densities",
      [chooser, recordChooser(), exporter("densities")],
      when(use("densities", { record: recordIndex(), values }), densities),
    );
  }
  const tools = [chooser, exporter("current", () => ({ record: current }))];
  return card(
    "grow",
    "Predicted current",
    tools,
    when(use("current", { current, values }, current), predictedCurrent),
  );
}

export function mechanismView() {
  const { mistake } = page.state,
    isDrawn = Object.keys(states()).length > 0;
  const tool = (name, label) =>
    button(`tool-${name}`, label, () => setter("tool")(name), {
      "aria-pressed": String(own.tool === name),
    });
  const hint =
    own.tool === "connect"
      ? "Drag from one state to another to connect them."
      : "Drag a state to move it. Shift-drag to connect it to another.";
  return h(
    "div.split",
    {},
    h(
      "div.column",
      {},
      card(
        rowsOf(placesOf(content(), page.state.places)) > 2 ? "grow.drawing.tall" : "grow.drawing",
        null,
        null,
        h(
          "div.toolbar",
          {},
          h(
            "span.group",
            {},
            button("add-closed", "+ Closed state", () => addState(false)),
            button("add-open", "+ Open state", () => addState(true)),
          ),
          h("span.group", {}, tool("move", "Move"), tool("connect", "Connect")),
          h("span.spacer", {}),
          isDrawn && !mistake && exporter("mechanism"),
          fitButton(),
        ),
        diagram(),
        mistake
          ? notice(
              mistake,
              "error",
              /^(record|current)/.test(mistake) && [
                " ",
                button("to-files", "Set it in Files", () => go({ view: "files" }), {
                  class: "link",
                }),
              ],
            )
          : h("p.help", {}, isDrawn ? hint : "Add a closed and an open state, and connect them."),
      ),
      predicted(),
    ),
    h("aside.column", {}, inspector(), starts()),
  );
}

// Describing the page as a tree, and bringing the real one into line with it.
// Text only ever becomes a text node or an attribute's value, so it cannot become markup.

const SVG_TAGS = new Set(["svg", "g", "path", "rect", "text"]);
const painters = new Set();
const resizing = new ResizeObserver((entries) => {
  for (const { target } of entries) /** @type {any} */ (target).described.paint?.(target);
});

/** An element, as in h("button.primary", { onclick }, "Fit"). False and null children are left out. */
export function h(name, properties, ...children) {
  const [tag, ...classes] = name.split(".");
  const given = [...classes, properties?.class].filter(Boolean).join(" ");
  return {
    tag,
    properties: { ...properties, class: given || null },
    children: children.flat(9).filter((child) => child || child === 0),
  };
}

/** Makes `children` the content of `parent`. Nodes that stay keep their focus and what was typed. */
export function display(parent, children) {
  patch(parent, children);
  for (const node of painters) node.described.paint(node);
  painters.clear();
}

function patch(parent, children) {
  children.forEach((child, index) => {
    const isText = typeof child !== "object",
      id = child.properties?.id;
    let node =
      [...(id ? parent.children : [])].find((old) => old.id === id) ?? parent.childNodes[index];
    const suits = isText
      ? node instanceof Text
      : node?.localName === child.tag && node.described.id === id;
    if (!suits) node = isText ? new Text() : created(child.tag);
    if (node !== parent.childNodes[index])
      parent.insertBefore(node, parent.childNodes[index] ?? null);
    if (!isText) update(node, child);
    else if (node.data !== String(child)) node.data = child;
  });
  while (parent.childNodes.length > children.length) {
    const node = parent.lastChild;
    // A field that loses its focus by being removed must not save its text.
    if (node.contains(document.activeElement))
      /** @type {any} */ (document.activeElement).onblur = null;
    node.remove();
  }
}

function created(tag) {
  const space = `http://www.w3.org/${SVG_TAGS.has(tag) ? "2000/svg" : "1999/xhtml"}`;
  const node = Object.assign(document.createElementNS(space, tag), { described: {} });
  if (tag === "canvas" || tag === "svg") resizing.observe(node);
  return node;
}

function update(node, { properties, children }) {
  const before = node.described;
  node.described = properties;
  patch(node, children);
  for (const key of Object.keys({ ...before, ...properties })) {
    const value = properties[key];
    if (key === "paint") painters[value ? "add" : "delete"](node);
    else if (key.startsWith("on") || key === "checked") node[key] = value ?? null;
    else if (key === "value" && node.matches("input, select")) {
      if (!node.isTyped && node.value !== String(value)) node.value = value;
    } else if (value === undefined || value === null || value === false) node.removeAttribute(key);
    else if (value !== before[key]) node.setAttribute(key, value === true ? "" : value);
  }
}

export function button(id, label, onclick, properties = {}) {
  return h("button", { id, type: "button", onclick, ...properties }, label);
}

/** A text field, which gives its text to `save` on Enter or on leaving. Empty text is null. */
export function input(id, value, save, properties = {}) {
  const shown = String(value ?? "");
  async function finish({ target }) {
    const text = target.value.trim();
    if (!target.isTyped || target.sent === text) return;
    target.sent = text;
    if (text !== shown) await save(text || null);
    if (target.value.trim() === text)
      Object.assign(target, { isTyped: false, value: target.described.value });
    target.sent = null;
  }
  return h("input", {
    id,
    value: shown,
    spellcheck: "false",
    autocomplete: "off",
    onblur: finish,
    oninput: ({ target }) => Object.assign(target, { isTyped: true }),
    onkeydown(event) {
      if (event.key === "Escape") Object.assign(event.target, { isTyped: false, value: shown });
      if (event.key === "Enter") finish(event);
    },
    ...properties,
  });
}

/** A choice among pairs of a value and its label. An empty value is given to `save` as null. */
export function select(id, value, choices, save, properties = {}) {
  const known = choices.some(([own]) => String(own) === String(value ?? ""));
  const options = [...choices, ...(known ? [] : [[value, value]])];
  return h(
    "select",
    { id, value: value ?? "", onchange: ({ target }) => save(target.value || null), ...properties },
    options.map(([own, label]) => h("option", { value: own }, label)),
  );
}

export function checkbox(id, checked, label, save) {
  const box = h("input", {
    id,
    type: "checkbox",
    checked: !!checked,
    onchange: ({ target }) => save(target.checked),
  });
  return h("label.check", {}, box, label);
}

export function field(label, control, help = null) {
  return h("label.field", { title: help }, h("span", {}, label), control);
}

export function card(name, title, tools, ...children) {
  const head = title && h("header", {}, h("h2", {}, title), h("div.tools", {}, tools));
  return h(`section.card.${name}`, {}, head, children);
}

/** What stands in the place of something that is not there yet, and says what to do next. */
export function empty(title, text, ...actions) {
  return h("div.empty", {}, h("h2", {}, title), h("p", {}, text), h("div.tools", {}, actions));
}

export function facts(entries) {
  return h(
    "dl.facts",
    {},
    Object.entries(entries).map(([name, text]) =>
      h("div", {}, h("dt", {}, name), h("dd", {}, worded(text))),
    ),
  );
}

/** The app's name for each option of the command line that a message may mention. */
const OPTIONS = {
  levels: "Levels",
  polarity: "Openings go",
  amplitudes: "Amplitudes",
  baseline: "Pin baseline",
  filter: "Amplifier's filter",
  smoothing: "Further filter",
  idealiser: "Idealiser",
  window: "Window",
  sweeps: "Sweeps",
  exclude: "Exclude",
  sampling: "Sampling",
  signal: "Signal",
  series: "Series",
  hum: "Hum",
  drift: "Drift",
  stacked: "Levels are: channels",
  "sub-levels": "Levels are: sub-levels",
  "time-unit": "Unit of time",
};

/** A message in the app's words, with its paths starting from the opened folder. */
export function worded(text) {
  const { folder = "\0" } = document.body.dataset;
  return String(text)
    .replaceAll(`${folder}/`, "")
    .replaceAll(`${folder}\\`, "")
    .replace(/give --polarity (up|down)/g, "press “Flip polarity”")
    .replace(/--([a-z-]+)/g, (flag, name) => (OPTIONS[name] ? `“${OPTIONS[name]}”` : flag))
    .replace(/(\d) u([sM])\b/g, "$1 µ$2");
}

export function notice(text, severity = "warning", ...more) {
  return h(
    `p.notice.${severity}`,
    { role: severity === "error" ? "alert" : null },
    worded(text),
    more,
  );
}

/** Warnings in full, and notes folded away. */
export function notices(list = []) {
  const notes = list.filter(({ severity }) => severity === "note");
  return [
    list.filter(({ severity }) => severity !== "note").map(({ text }) => notice(text)),
    notes.length > 0 &&
      h(
        "details",
        {},
        h("summary", {}, `What was assumed (${notes.length})`),
        notes.map(({ text }) => notice(text, "note")),
      ),
  ];
}

export function download(address, name) {
  Object.assign(document.createElement("a"), { href: address, download: name }).click();
}

/** A table of text, with a button that saves it. No cell can pass for a spreadsheet's formula. */
export function table({ heading, columns, rows }, rowProperties = (_index) => ({})) {
  function save() {
    const safe = (text) =>
      /^\s*[=+@-]./.test(text) && Number.isNaN(Number(text)) ? `'${text}` : text;
    const line = (cells) =>
      cells.map((cell) => `"${safe(String(cell)).replaceAll('"', '""')}"`).join(",");
    const content = new Blob([`\ufeff${[columns, ...rows].map(line).join("\r\n")}\r\n`], {
      type: "text/csv",
    });
    download(URL.createObjectURL(content), `${heading.split(",")[0]}.csv`);
  }
  const grid = h(
    "table.numbers",
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        columns.map((name) => h("th", {}, name)),
      ),
    ),
    h(
      "tbody",
      {},
      rows.slice(0, 500).map((cells, k) =>
        h(
          "tr",
          rowProperties(k),
          cells.map((cell) => h("td", {}, worded(cell))),
        ),
      ),
    ),
  );
  const tools = button(null, "CSV", save, { class: "small", title: "Save this table" });
  const more =
    rows.length > 500 && h("p.help", {}, `The CSV file has all ${number(rows.length)} rows.`);
  return h(
    "div.table",
    {},
    h("header", {}, h("h3", {}, heading), tools),
    h("div.scroll", {}, grid),
    more,
  );
}

/** A number to a few digits, in the notation that suits its size. */
export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size >= 1e6 || (size < 1e-3 && size > 0))
    return value.toExponential(digits - 1).replace("e+", "e");
  return (
    size >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits))
  ).toLocaleString("en", { maximumFractionDigits: 9 });
}

function prefixed(value, unit, digits) {
  const power = value
    ? Math.min(Math.max(Math.ceil(-Math.log10(Math.abs(value) * 1.0001) / 3), 0), 4)
    : 0;
  return `${Number((value * 1000 ** power).toPrecision(digits))} ${["", "m", "µ", "n", "p"][power]}${unit}`;
}

export const time = (seconds, digits = 3) =>
  Number.isFinite(seconds) ? prefixed(seconds, "s", digits) : "–";

/** The SI value of a spec's number, or of its text with a unit. */
export function inSI(value) {
  const [, digits, prefix] =
    String(value)
      .replace("−", "-")
      .match(/^\s*([-+\d.eE]+)\s*([mµμunp](?=.))?/) ?? [];
  return Number(digits) * ({ m: 1e-3, µ: 1e-6, μ: 1e-6, u: 1e-6, n: 1e-9, p: 1e-12 }[prefix] ?? 1);
}

/** A field for a quantity. A bare number is typed in the `usual` unit, and is saved with it. */
export function quantity(id, value, usual, save, properties = {}) {
  const shown =
    typeof value === "number"
      ? prefixed(value, usual.replace(/^[mµkp]/, ""), 6)
      : worded(value ?? "");
  const withUnit = (text) =>
    text === null || Number.isNaN(Number(text)) ? text : `${text} ${usual}`;
  return input(id, shown, (text) => save(withUnit(text)?.replace("µ", "u") ?? null), {
    placeholder: usual,
    ...properties,
  });
}

/** A field for a plain number. Other text is passed on, for the spec's reader to refuse. */
export function numeric(id, value, save, properties = {}) {
  const parsed = (text) => (text === null || !Number.isFinite(Number(text)) ? text : Number(text));
  return input(id, value, (text) => save(parsed(text)), { inputmode: "decimal", ...properties });
}

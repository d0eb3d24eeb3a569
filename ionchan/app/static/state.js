// What the page knows, and its requests to the server. The spec is the server's; the page only
// holds which part of it is being looked at.

import { button, download, h, notice, select } from "./elements.js";

const ROOT = new URL("..", import.meta.url);
const GONE =
  "The app has stopped. All your changes are saved. Start it again, and open the new address.";

export const page = {
  /** @type {any} The spec, as the server last described it. */
  state: null,
  /** The view, the spec, the record and the analysis, which the address keeps through a reload. */
  place: Object.fromEntries(new URLSearchParams(location.hash.slice(1))),
  tasks: [],
  messages: [],
  gone: "",
  /** Rises whenever anything that was fetched may be out of date. */
  version: 0,
  requests: 0,
  draw: () => {},
};

let drawing = false;

export function redraw() {
  if (drawing) return;
  drawing = true;
  queueMicrotask(() => {
    drawing = false;
    page.draw();
  });
}

export function go(changes) {
  const entries = Object.entries({ ...page.place, ...changes }).filter(
    ([, value]) => value !== null,
  );
  page.place = Object.fromEntries(entries.map(([key, value]) => [key, String(value)]));
  history.replaceState(null, "", `#${new URLSearchParams(page.place)}`);
  redraw();
}

export const records = () => page.state.content.records ?? [];
export const currents = () => page.state.content.currents ?? [];
export const recordIndex = () =>
  Math.max(Math.min(Number(page.place.record) || 0, records().length - 1), 0);
export const fileAddress = (name) =>
  new URL(`file/${name.split("/").map(encodeURIComponent).join("/")}`, ROOT).href;
export const isRunning = (lane) => page.tasks.some((task) => task.running && task.lane === lane);

export function say(text, severity = "note") {
  const message = { text, severity };
  page.messages = [...page.messages.filter((old) => old.text !== text).slice(-3), message];
  if (severity === "note") setTimeout(() => dismiss(message), 8000);
  redraw();
}

export function dismiss(message) {
  page.messages = page.messages.filter((other) => other !== message);
  redraw();
}

/** Marks the page as busy while some work goes on. */
async function counted(work) {
  document.body.ariaBusy = String(++page.requests > 0);
  try {
    return await work();
  } finally {
    // What the answer sets off begins first, so that the page never seems idle between the two.
    setTimeout(() => {
      document.body.ariaBusy = String(--page.requests > 0);
    });
  }
}

async function post(name, given) {
  const body = JSON.stringify(given);
  const answer = await fetch(new URL(`call/${name}`, ROOT), { method: "POST", body }).catch(
    () => null,
  );
  const gone = !answer || answer.status === 403 ? GONE : "";
  if (gone !== page.gone) redraw();
  page.gone = gone;
  if (gone) throw new Error(GONE);
  const content = await answer.json();
  if (!answer.ok) throw new Error(content.error);
  return content;
}

/** A request about the open spec. */
export const ask = (name, given = {}) =>
  counted(() => post(name, { spec: page.state.spec, ...given }));

let loads = 0;

export async function reload() {
  const load = ++loads,
    state = await counted(() => post("state", { spec: page.place.spec ?? null }));
  if (load !== loads) return;
  Object.assign(page, { state, tasks: state.tasks, version: page.version + 1 });
  document.body.dataset.folder = state.folder;
  go({ spec: state.spec });
}

export function openSpec(spec, view = "files") {
  page.place = {};
  go({ spec, view });
  return reload();
}

const fetched = new Map();

/**
 * The `data` or the `error` of a request, which is made if need be. While it is made again for the
 * same `subject`, the last answer stands, and only one such request is under way at a time.
 */
export function use(name, given = {}, subject = given.record) {
  const slotName = JSON.stringify([name, page.state.folder, page.state.spec, subject]);
  if (!fetched.has(slotName)) fetched.set(slotName, {});
  const slot = fetched.get(slotName),
    key = JSON.stringify([given, page.version]);
  if (slot.key !== key && !slot.loading) {
    Object.assign(slot, { key, loading: true });
    ask(name, given)
      .then(
        (data) => ({ data, error: null }),
        (error) => ({ data: null, error: error.message }),
      )
      .then((outcome) => {
        Object.assign(slot, outcome, { loading: false });
        redraw();
      });
  }
  return slot;
}

/** What `show` makes of a request's data, or else its error, or a sign that it is coming. */
export function when({ data, error }, show) {
  if (error) return notice(error, "error");
  return data
    ? show(data)
    : h(
        "p.waiting",
        {},
        "Working…",
        h(
          "span.help.late",
          {},
          "After ionchan is installed, each kind of work takes a minute the first time.",
        ),
      );
}

let queue = Promise.resolve();

/** Does some work after all that was asked for before. Its error becomes a message. */
export function act(work) {
  const done = counted(async () => {
    await queue;
    try {
      return await work();
    } catch (error) {
      if (!page.gone) say(error.message, "error");
      return null;
    } finally {
      await reload().catch(() => {});
    }
  });
  queue = done;
  return done;
}

/** A request that changes the spec, unless someone else has changed it first. */
export function change(name, given = {}) {
  page.messages = page.messages.filter(({ severity }) => severity !== "error");
  const { spec } = page.state;
  return act(async () => told(await post(name, { spec, revision: page.state.revision, ...given })));
}

/**
 * Sets values in the spec. Each change is the keys that lead to one, and the value or null. A value
 * that builds on the present one is given as a function, since earlier edits may still be under way.
 */
export function edit(label, ...changes) {
  const toJSON = () =>
    changes.map(([keys, value]) => [keys, typeof value === "function" ? value() : value]);
  return change("edit", { label, changes: { toJSON } });
}

/** The spec's value under some keys, as a table even if it is written as a bare number. */
export function asTable(keys, usual) {
  const given = keys.reduce((table, key) => table?.[key], page.state.content);
  return typeof given === "object" ? given : { value: given ?? usual };
}

function told(answer) {
  for (const text of answer?.told ?? []) say(text, "warning");
  return answer;
}

const awaited = new Map();

/** The result of a task that a request starts, or null if it fails or is stopped. */
export function finished(starting) {
  return counted(async () => {
    const started = await starting;
    if (!started) return null;
    const ending = new Promise((resolve) => awaited.set(started.task, resolve));
    wake();
    return ending;
  });
}

/** A request that concerns no spec. */
export const command = (name, given = {}) => act(() => post(name, given));

let wake = () => {};

/** Follows the tasks, and notices a spec that was changed elsewhere. */
export async function keepWatch() {
  const ended = new Set(page.tasks.filter((task) => !task.running).map((task) => task.id));
  for (;;) {
    await new Promise((resolve) => {
      wake = () => resolve(null);
      setTimeout(resolve, awaited.size || page.tasks.some((task) => task.running) ? 250 : 1000);
    });
    const { version } = page,
      pulse = await post("pulse", { spec: page.state.spec }).catch(() => null);
    if (!pulse) continue;
    const over = pulse.tasks.filter(
      (task) => !task.running && (!ended.has(task.id) || awaited.has(task.id)),
    );
    if (over.length || (version === page.version && pulse.revision !== page.state.revision))
      await act(() => {});
    else if (JSON.stringify(pulse.tasks) !== JSON.stringify(page.tasks)) {
      page.tasks = pulse.tasks;
      redraw();
    }
    for (const task of over) {
      if (task.error && !ended.has(task.id)) say(task.error, "error");
      ended.add(task.id);
      awaited.get(task.id)?.(told(task.result ?? null));
      awaited.delete(task.id);
    }
  }
}

/** Buttons that write a figure beside the spec, and download it. */
export function exporter(figure, more = () => ({})) {
  async function save(ending) {
    try {
      const { file } = await ask("export", { record: recordIndex(), figure, ending, ...more() });
      download(fileAddress(file), file.split("/").at(-1));
      say(`Saved ${file}${ending === "png" ? "" : ", with its data as CSV"}.`);
    } catch (error) {
      say(error.message, "error");
    }
  }
  const one = (ending) =>
    button(`export-${figure}-${ending}`, ending.toUpperCase(), () => save(ending), {
      class: "small",
      title: "Export this figure",
    });
  return h("span.group", {}, ["svg", "pdf", "png"].map(one));
}

export function recordChooser() {
  const label = ({ name }, k) => `${k + 1}. ${name.split("/").at(-1)}`;
  const choices = page.state.records.map((source, k) => [k, label(source, k)]);
  return select("record", recordIndex(), choices, (record) => go({ record }), {
    "aria-label": "Record",
  });
}

/** The function that sets one key of a record. */
export function recordSetter(index = recordIndex()) {
  return (...keys) =>
    (value) =>
      edit(`change ${keys[0].replace("_t", " t")}`, [["records", index, ...keys], value]);
}

/** Leaves a stretch of a record out of fits. Its times are in seconds, on the record's own clock. */
export function reject(label, from, to) {
  const span = [from, to].map((seconds) => Number(Math.max(seconds, 0).toFixed(9)));
  const index = recordIndex();
  return edit(label, [["records", index, "exclude"], () => [...rejected(index), span]]);
}

export function rejected(index = recordIndex()) {
  const spans = records()[index].exclude ?? [];
  return spans.length && !Array.isArray(spans[0]) ? [spans] : spans;
}

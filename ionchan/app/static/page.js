// The frame of the page: its steps, undoing, progress and messages.

import { clustersView } from "./clusters.js";
import { dwellsView } from "./dwells.js";
import { button, display, empty, h, notice } from "./elements.js";
import { filesView } from "./files.js";
import { mechanismKey, mechanismView } from "./mechanism.js";
import { resultsView } from "./results.js";
import { change, command, dismiss, go, keepWatch, page, records, reload } from "./state.js";
import { traceKey, traceView } from "./trace.js";

const VIEWS = {
  files: { title: "Files", show: filesView },
  trace: { title: "Trace", show: traceView, key: traceKey, needsRecord: true },
  dwells: { title: "Dwells", show: dwellsView, needsRecord: true },
  clusters: { title: "Clusters", show: clustersView, needsRecord: true },
  mechanism: { title: "Mechanism", show: mechanismView, key: mechanismKey },
  results: { title: "Results", show: resultsView },
};

const viewName = () => (Object.hasOwn(VIEWS, page.place.view) ? page.place.view : "files");
const step = (way) => page.state[way] && change("step", { way });

function header() {
  const { state } = page;
  const tab = ([name, { title }], k) =>
    button(`view-${name}`, [h("span.count", {}, k + 1), title], () => go({ view: name }), {
      "aria-current": name === viewName() && "page",
    });
  const stepper = (way, label, keys) =>
    button(way, label, () => step(way), {
      disabled: !state[way],
      title: `${label} ${state[way] ?? ""} (${keys})`,
    });
  return h(
    "header.top",
    { id: "top" },
    h("h1", {}, "ionchan"),
    h("nav", {}, Object.entries(VIEWS).map(tab)),
    h("div.status", { id: "status", "aria-live": "polite" }, status()),
    h("span.group", {}, stepper("undo", "Undo", "Ctrl+Z"), stepper("redo", "Redo", "Ctrl+Y")),
  );
}

function progress({
  id,
  title,
  progress: { label = "", done = 0, total = null, detail = "" } = {},
  stopping,
}) {
  const steps = !total && done > 0 && `${done.toLocaleString("en")} steps`;
  return h(
    "div.task",
    { id: `task-${id}` },
    h(
      "div",
      {},
      h("strong", {}, title),
      h("p.help", {}, [label, steps, detail].filter(Boolean).join(" · ") || "Starting"),
    ),
    total > 0 && h("progress", { value: done / total }),
    button(`stop-${id}`, stopping ? "Stopping…" : "Stop", () => command("stop", { task: id }), {
      disabled: stopping,
    }),
  );
}

/** The tasks that are running, or else the latest note, or else where the work is saved. */
function status() {
  const { state } = page,
    running = page.gone ? [] : page.tasks.filter((task) => task.running);
  if (running.length) return running.map(progress);
  const note = page.messages.findLast(({ severity }) => severity === "note");
  if (note) return h("span.note", { title: note.text }, note.text);
  return (
    Object.keys(state.content).length > 0 &&
    h(
      "span.where",
      { title: `${state.folder}: every change is saved at once` },
      `Saved in ${state.spec}`,
    )
  );
}

function content() {
  const view = VIEWS[viewName()],
    { state } = page;
  if (state.unreadable) {
    return empty(
      `${state.spec} cannot be read`,
      `${state.mistake} The page will follow as soon as it is saved.`,
    );
  }
  if (view.needsRecord && !records().length) {
    return empty(
      "There is no record yet",
      "Add a trace or a file of dwell times, or try the example.",
      button("to-files", "Go to Files", () => go({ view: "files" }), { class: "primary" }),
    );
  }
  try {
    return view.show();
  } catch (error) {
    // A spec from an editor may hold a value of a kind that no control can show.
    if (!state.mistake) throw error;
    return empty(`${state.spec} has a mistake`, `${state.mistake} Mend it in a text editor.`);
  }
}

page.draw = () => {
  if (!page.state) return;
  const message = (own) =>
    notice(
      own.text,
      own.severity,
      button(null, "×", () => dismiss(own), { class: "close", "aria-label": "Dismiss" }),
    );
  display(document.getElementById("page"), [
    header(),
    h("main", { id: viewName(), inert: !!page.gone }, content()),
    h(
      "div.messages",
      { id: "messages", "aria-live": "polite" },
      page.gone
        ? notice(page.gone, "error")
        : page.messages.filter(({ severity }) => severity !== "note").map(message),
    ),
  ]);
};

window.onkeydown = (event) => {
  const target = /** @type {any} */ (event.target),
    key = event.key.toLowerCase();
  if (!page.state || target.isTyped) return;
  if ((event.ctrlKey || event.metaKey) && (key === "z" || key === "y")) {
    event.preventDefault();
    step(key === "y" || event.shiftKey ? "redo" : "undo");
  } else if (!target.matches("input, select")) VIEWS[viewName()].key?.(event);
};

try {
  await reload().catch(() => {
    page.place = {}; // The address may name a spec of another folder.
    return reload();
  });
  keepWatch();
} catch (error) {
  display(document.getElementById("page"), [empty("The folder cannot be opened", error.message)]);
}

// Results: running fits and tests, and looking at them alone or side by side.

import { boxOf, placesOf, rateUnit, rowsOf, shapes } from "./diagram.js";
import { button, card, checkbox, empty, facts, h, notices, number, table } from "./elements.js";
import {
  change,
  currents,
  exporter,
  fileAddress,
  finished,
  go,
  isRunning,
  page,
  recordChooser,
  records,
  redraw,
  use,
  when,
} from "./state.js";

/** The names of the fits that are ticked for comparison. */
const ticked = new Set();

const shortName = (name) => name.split("/").at(-1);

export async function analyse(kind, options = {}) {
  const done = await finished(change("analyse", { kind, options }));
  if (done) ticked.clear();
  if (done)
    go({ analysis: done.name, ...(page.place.view === "mechanism" && { view: "results" }) });
}

function whyNot() {
  if (!records().length && !currents().length) return "Add a record first.";
  return page.state.mistake ?? (isRunning("analyses") ? "An analysis is under way." : null);
}

export function fitButton() {
  return button("fit", "Fit", () => analyse("fit"), {
    class: "primary",
    disabled: !!whyNot(),
    title: whyNot() ?? "Fit the mechanism to all the records",
  });
}

async function useMechanism(name) {
  if (await change("import_mechanism", { name })) go({ view: "mechanism" });
}

function list(all, shown) {
  const fits = all.filter(({ aic }) => aic !== null),
    patches = new Set(records().map(({ patch }, k) => patch ?? k));
  function row({ name, kind, of, aic, converged, current }) {
    const tick = (on) => {
      ticked[on ? "add" : "delete"](name);
      redraw();
    };
    const open = () => {
      ticked.clear();
      go({ analysis: name });
    };
    const about = [
      aic !== null && `AIC ${number(aic)}`,
      converged === false && "not converged",
      of && `of ${of}`,
      current === false && "earlier spec",
    ];
    return h(
      "li",
      { class: name === shown && "chosen", "data-analysis": shortName(name) },
      button(
        null,
        [h("strong", {}, shortName(name)), h("span.help", {}, about.filter(Boolean).join(" · "))],
        open,
      ),
      kind === "fit" && fits.length > 1 && checkbox(null, ticked.has(name), "compare", tick),
    );
  }
  const few = patches.size < 3 && "It needs at least three patches. Name their cohorts in Files.";
  return card(
    "settings",
    "Analyses",
    fitButton(),
    button("cohorts", "Compare cohorts", () => analyse("cohorts"), {
      disabled: !!(whyNot() || few),
      title: whyNot() || few || "Each cohort's rates, allowing patches to differ",
    }),
    h("ul.analyses", {}, all.map(row)),
  );
}

function fittedDiagram({ content, places, values, errors, doubtful }) {
  const byHand = page.state.content.places ?? {},
    isSame = Object.keys(content.states).every((name) => name in byHand);
  const at = placesOf({ ...content, places: isSame ? byHand : {} }, places);
  function label(name, rate) {
    if (!(name in values)) return "differs by record";
    return `${number(values[name])}${errors[name] ? ` ± ${number(errors[name], 2)}` : ""} ${rateUnit(rate)}`;
  }
  const wide = Object.fromEntries(Object.entries(at).map(([name, [x, y]]) => [name, [1.2 * x, y]]));
  const paint = (svg) =>
    svg.clientWidth && svg.setAttribute("viewBox", boxOf(wide, svg.clientWidth, svg.clientHeight));
  const rows = rowsOf(at);
  return h(
    "svg.diagram.fitted",
    { id: "fitted-diagram", class: rows > 1 && (rows > 2 ? "tall" : "medium"), paint },
    shapes(content, wide, values, {
      label,
      marks: (name) => (doubtful.includes(name) ? "doubtful" : ""),
    }),
  );
}

function link(folder, name, label = shortName(name)) {
  return h("a", { href: fileAddress(`${folder}/${name}`), download: shortName(name) }, label);
}

/** The figures that an analysis wrote, each with a link for every format that it has. */
function gallery(folder, files) {
  const drawn = files.filter((name) => name.endsWith(".svg") && !name.endsWith("/mechanism.svg"));
  const rank = (name) =>
    [/current|trace-of/, /(times|latencies)(-in-.*|-with-.*)?-of-record/, /./].findIndex((kind) =>
      kind.test(shortName(name)),
    );
  drawn.sort((a, b) => rank(a) - rank(b));
  function figure(name) {
    const stem = name.slice(0, -4),
      forms = files.filter((other) => other.replace(/([-_.]data)?\.\w+$/, "") === stem);
    return h(
      "figure",
      { class: (!rank(name) || !name.includes("/")) && "wide" },
      h("img", { src: fileAddress(`${folder}/${name}`), alt: shortName(stem), loading: "lazy" }),
      h(
        "figcaption.links",
        {},
        shortName(stem).replace(/[-_]/g, " "),
        forms.map((form) => link(folder, form, form.split(".").at(-1).toUpperCase())),
      ),
    );
  }
  return (
    drawn.length > 0 && card("plain", "Figures", null, h("div.gallery", {}, drawn.map(figure)))
  );
}

function analysis(name, found) {
  const isFit = !!found.content,
    fit = () => ({ fit: name });
  const testable = found.converged && !isRunning("analyses");
  const tools = isFit && [
    button("markov-test", "Markov test", () => analyse("markov-test", { fit: name }), {
      disabled: !testable,
      title: "Is the time in each state exponential?",
    }),
    button("use-rates", "Use these rates", () => useMechanism(`${name}/fitted.toml`), {
      title: "Put this mechanism and its rates into the spec",
    }),
    found.files.includes("report.html") &&
      h("a.button", { href: fileAddress(`${name}/report.html`), target: "_blank" }, "Report"),
  ];
  const models = found.models?.map((model, k) =>
    button(`use-model-${k}`, String(k + 1), () => useMechanism(`${name}/${model}`), {
      class: "small",
    }),
  );
  return [
    card(
      "plain",
      `${shortName(name)}: ${found.title}`,
      tools,
      facts(found.facts),
      isFit && [
        fittedDiagram(found),
        h(
          "div.toolbar",
          {},
          h(
            "span.help",
            {},
            `Rates ± standard errors.${found.doubtful.length ? " Dashed ones are poorly determined." : ""}`,
          ),
          h("span.spacer", {}),
          h("span.help", {}, "Diagram"),
          exporter("mechanism", fit),
          records().length > 0 && [
            h("span.help", {}, "Histograms"),
            records().length > 1 && recordChooser(),
            exporter("densities", fit),
          ],
        ),
      ],
      notices(found.notices),
      models && h("div.chips", {}, h("span.help", {}, "Use the mechanism in place"), models),
    ),
    found.tables.length > 0 &&
      card(
        "plain",
        null,
        null,
        found.tables.map((own) => table(own)),
      ),
    gallery(name, found.files),
    card(
      "plain",
      `Files in ${name}`,
      null,
      h(
        "p.links",
        {},
        found.files.filter((file) => !file.includes("/")).map((file) => link(name, file)),
      ),
    ),
  ];
}

function comparison({ fits, tables, notices: told }) {
  const all = Object.values(fits),
    names = [...new Set(all.flatMap(({ values }) => Object.keys(values)))];
  const cell =
    (name) =>
    ({ values, errors, units }) =>
      name in values
        ? `${number(values[name], 4)}${errors[name] ? ` ± ${number(errors[name], 2)}` : ""} ${units[name] ?? ""}`
        : "–";
  const rows = names.map((name) => [name, ...all.map(cell(name))]);
  return card(
    "plain",
    "Side by side",
    null,
    notices(told),
    tables.map((own) => table(own)),
    table({
      heading: "Estimates, with standard errors",
      columns: ["", ...Object.keys(fits)],
      rows,
    }),
  );
}

export function resultsView() {
  return when(use("analyses"), (all) => {
    const names = all.map(({ name }) => name),
      pair = names.filter((name) => ticked.has(name));
    const name = names.includes(page.place.analysis) ? page.place.analysis : names[0];
    let body = empty(
      "Nothing has been fitted yet",
      whyNot() ?? "Press Fit. You can go on working while it runs, and every fit is kept.",
    );
    if (pair.length > 1) body = when(use("compare", { names: pair }, pair), comparison);
    else if (name) body = when(use("analysis", { name }, name), (found) => analysis(name, found));
    return h(
      "div.split",
      {},
      h("div.column.long", { id: `shown-${pair.length > 1 ? "pair" : name}` }, body),
      h("aside.column", {}, list(all, pair.length > 1 ? null : name)),
    );
  });
}

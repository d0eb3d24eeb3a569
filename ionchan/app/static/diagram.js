// The diagram of a mechanism: open states are round and green, closed ones square and blue.

import { h, number } from "./elements.js";

const STEP = [190, 130];
const HALF = [34, 21];

export const rateUnit = (rate) => (rate.ligand ? "M⁻¹s⁻¹" : "s⁻¹");

/** Where each state is: as it was put by hand, as the server lays it out, or else in a row. */
export function placesOf(content, laidOut = {}) {
  const place = (name, k) =>
    content.places?.[name] ??
    (laidOut[name] ?? [k % 4, Math.floor(k / 4)]).map((at, axis) => Math.round(at * STEP[axis]));
  return Object.fromEntries(
    Object.keys(content.states ?? {}).map((name, k) => [name, place(name, k)]),
  );
}

/** About how many rows of states there are. */
export function rowsOf(places) {
  const heights = Object.values(places).map(([, y]) => y);
  return 1 + Math.round((Math.max(...heights) - Math.min(...heights)) / STEP[1]);
}

/** The view box that holds all the places at no more than their natural size. */
export function boxOf(places, width, height, room = 1) {
  const points = Object.values(places).length ? Object.values(places) : [[0, 0]];
  const ends = [0, 1].map((axis) =>
    [Math.min, Math.max].map((end) => end(...points.map((point) => point[axis]))),
  );
  const scale = Math.max(
    0.85,
    (ends[0][1] - ends[0][0] + 200 * room) / width,
    (ends[1][1] - ends[1][0] + 110 * room) / height,
  );
  const size = [width * scale, height * scale];
  return [...ends.map(([low, high], axis) => (low + high - size[axis]) / 2), ...size].join(" ");
}

function arrow(name, rate, places, { label, marks, handlers }) {
  const [[x1, y1], [x2, y2]] = [places[rate.from], places[rate.to]],
    length = Math.hypot(x2 - x1, y2 - y1) || 1;
  const [dx, dy] = [(x2 - x1) / length, (y2 - y1) / length];
  const clear = Math.min((HALF[0] + 7) / Math.abs(dx), (HALF[1] + 7) / Math.abs(dy), length / 2);
  const point = (along, aside) => [x1 + dx * along + dy * aside, y1 + dy * along - dx * aside];
  const [x, y] = point(length / 2, 12),
    isLevel = Math.abs(dy) < 0.45;
  const shift = isLevel ? (dx > 0 ? -17 : 11) : -3 - 14 * dx,
    anchor = isLevel ? "middle" : dy > 0 ? "start" : "end";
  const [ahead, behind] = [point(length - clear, 4), point(clear, 4)];
  return h(
    "g.rate",
    { class: marks(name), "data-rate": name, ...handlers(name) },
    h("path.reach", { d: `M${point(clear, 9)}L${point(length - clear, 9)}` }),
    h("path", { d: `M${behind}L${ahead}L${point(length - clear - 11, 10)}` }),
    h("text.name", { x, y: y + shift, "text-anchor": anchor }, name),
    h("text", { x, y: y + shift + 15, "text-anchor": anchor }, label(name, rate)),
  );
}

function box(name, state, [x, y], isOpen, { marks, handlers }) {
  const law =
    state.law &&
    state.law !== "exponential" &&
    String(state.law).replace("inverse_gaussian", "inv. Gauss.");
  const below = [!["open", "closed", "shut"].includes(state.class) && state.class, law]
    .filter(Boolean)
    .join(", ");
  return h(
    "g.state",
    {
      class: `${isOpen ? "open" : "closed"} ${marks(name)}`,
      "data-state": name,
      transform: `translate(${x} ${y})`,
      ...handlers(name),
    },
    h("rect", {
      x: -HALF[0],
      y: -HALF[1],
      width: 2 * HALF[0],
      height: 2 * HALF[1],
      rx: isOpen ? HALF[1] : 4,
    }),
    h("text", { y: below ? 0 : 5, "text-anchor": "middle" }, name),
    below && h("text.name", { y: 13, "text-anchor": "middle" }, below),
  );
}

/** The arrows and states. `rates` and `states` may give the `marks` and `handlers` of each. */
export function shapes(content, places, values, rates = {}, states = {}) {
  const plain = { marks: () => "", handlers: () => ({}) };
  const label = (name, rate) => {
    const value = values[name] ?? (rate.per ? null : rate.value);
    return Number.isFinite(value)
      ? `${number(value)} ${rateUnit(rate)}`
      : rate.per
        ? `by ${rate.per}`
        : "";
  };
  const isOpen = (state) =>
    content.classes ? content.classes[state.class]?.level > 0 : state.class === "open";
  return [
    Object.entries(content.rates ?? {})
      .filter(([, rate]) => Object.hasOwn(places, rate.from) && Object.hasOwn(places, rate.to))
      .map(([name, rate]) => arrow(name, rate, places, { label, ...plain, ...rates })),
    Object.entries(content.states ?? {}).map(([name, state]) =>
      box(name, state, places[name], isOpen(state), { ...plain, ...states }),
    ),
  ];
}

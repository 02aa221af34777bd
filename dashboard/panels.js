// The latest result, and a chart of the past for each of its numbers.

import {html, show} from "./elements.js";
import {Plot} from "./plot.js";
import {capital, figure, leftOut, span} from "./words.js";

const MIN_SPAN_S = 10;
// By key. A panel outlives a redrawing, so that it keeps the keyboard's focus.
let panels = new Map();

function wanted(state) {
  const {latest} = state, what = capital(latest.operation) + (latest.summarised ? ", summarised" : "");
  const all = Math.max(latest.size + latest.missing, state.is_current ? state.agents.length : 0);
  const caveats = [latest.size < all && `only ${latest.size} of ${all} agents`, !state.is_current && "not current"].filter(Boolean);
  const caveat = caveats.length ? ` (${caveats.join(", ")})` : "";
  const kind = state.is_current ? (caveat ? "field incomplete" : "field") : "field outdated";
  const isAlike = (result) => result.operation === latest.operation && result.summarised === latest.summarised;
  const fields = state.fields.map(([field, unit]) => ({
    kind, caveat, title: what + (field && ` · ${field}`), value: figure(latest.fields[field]),
    unit: latest.summarised && field === "count" ? null : unit,
    valueOf: (result) => isAlike(result) && result.fields[field], height: [0, 230, 130][state.fields.length] ?? 110,
  }));
  const unshared = [
    {kind, caveat, title: what, value: "private", valueOf: () => null},
    {kind: "members", title: "Agents in each", value: String(latest.size), valueOf: (result) => result.size, height: 150, fromZero: true},
  ];
  const duration = {kind: "minor", title: "Time each took", value: figure(latest.seconds * 1000, 3), unit: "ms", valueOf: (result) => result.seconds * 1000, height: 90, fromZero: true};
  return [...(latest.withheld ? unshared : fields), duration];
}

function newPanel(title) {
  const heading = html("div", {class: "heading"}), plot = new Plot(title);
  return {heading, plot, element: html("div", {}, heading, plot.element)};
}

// `past` has the `points` of the chosen range, thinned in slots of `slot_s`.
// Its `now` is on the clock that dated them, and the dashboard's own may differ.
export function drawPanels(target, state, past) {
  const specs = state.latest ? wanted(state) : [], old = panels;
  panels = new Map(specs.map(({title}) => [title, old.get(title) ?? newPanel(title)]));
  const elements = [...panels.values()].map((panel) => panel.element);
  if (elements.length !== target.children.length || elements.some((element, at) => element !== target.children[at])) target.replaceChildren(...elements);
  const now = past.slot_s ? past.now + (performance.now() - past.at) / 1000 : 0;
  const width = target.clientWidth, end = Math.max(now, past.points.at(-1)?.time ?? 0);
  const start = Math.min(past.points[0]?.time ?? end, end - MIN_SPAN_S);
  for (const {kind, title, caveat = "", value, unit, valueOf, height, fromZero} of specs) {
    const panel = panels.get(title);
    panel.element.className = kind;
    show(panel.heading, [
      html("h2", {}, title + caveat),
      html("span", {}, html("span", {class: "value"}, value), unit && html("bdi", {class: "quiet"}, ` ${unit}`)),
    ]);
    const hasMoved = !(Math.abs(end - panel.end) < (end - start) / width);
    if (panel.past === past && panel.width === width && !hasMoved) continue;
    Object.assign(panel, {past, width, end});
    panel.plot.draw(past.points, valueOf, unit, {width, height, start, end, slot: past.slot_s, longestPause: past.longest_pause_s, fromZero});
  }
}

export function notes(state, past) {
  const {latest} = state;
  if (!latest) return ["There is no result yet."];
  const which = `Number ${latest.number}${latest.turn === null ? "" : `, of turn ${latest.turn},`}`;
  const when = state.age_s === null ? "before the coordinator started, at an unknown time" : `${span(state.age_s)} ago`;
  const unshown = state.field_count - state.fields.length;
  return [
    `${which} was made ${when}, by ${latest.size} of ${latest.size + latest.missing} agents.`,
    latest.missing && `Left out: ${leftOut(latest).join("; ")}.`,
    latest.withheld && "Only the agents know the result. An agent can share it with --share-result.",
    unshown && `${unshown} more numbers are not shown; the CSV has them.`,
    past.has_failed && "The charts cannot be fetched. The page keeps trying.",
    past.slot_s && !past.points.length && "There is no result in this range.",
    past.points.some((point) => point.missing) && "Shaded: some agents were left out.",
    state.has_file === false && past.range !== "hour" && "Only the newest results are kept, in memory. Start the dashboard with --history FILE to keep more.",
  ].filter(Boolean);
}

// A panel for each number of each call: its latest value, and a chart of its past.

import {html, show} from "./elements.js";
import {Plot} from "./plot.js";
import {range} from "./range.js";
import {capital, figure, leftOut, pace, span} from "./words.js";

const MIN_SPAN_S = 10;
const MAX_PANELS = 24;
// By key. A panel outlives a redrawing, so that it keeps the keyboard's focus.
let panels = new Map();

const nameOf = (result) => [capital(result.operation) + (result.summarised ? ", summarised" : ""), result.call].filter(Boolean).join(" · ");
const placeOf = (result) => Number(/, (\d+)/.exec(result.turn)?.[1] ?? 0);

// Each number that is current or on the charts, with its newest result. The newest come first.
function lines(state, past) {
  const found = new Map();
  for (const result of [...state.current, state.latest, ...past.points.toReversed()].filter(Boolean)) {
    const name = nameOf(result);
    for (const field of result.withheld ? [null] : Object.keys(result.fields)) {
      const key = JSON.stringify([name, field]);
      if (!found.has(key)) found.set(key, {key, name, field, result, isCurrent: state.current.includes(result)});
    }
  }
  return [...found.values()];
}

function unitOf(state, {result, field}) {
  const units = new Map(Object.entries(state.units));
  if (result.withheld || (result.summarised && field === "count")) return null;
  return (field && units.get(field)) || units.get(result.call) || units.get("");
}

function fieldPanel(state, line, height) {
  const {key, name, field, result, isCurrent} = line;
  const all = Math.max(result.size + result.missing, isCurrent ? state.agents.length : 0);
  const caveats = [result.size < all && `only ${result.size} of ${all} agents`, !isCurrent && "not current"].filter(Boolean);
  return {
    key, height, title: field ? `${name} · ${field}` : name, caveat: caveats.length ? ` (${caveats.join(", ")})` : "",
    kind: isCurrent ? (caveats.length ? "field incomplete" : "field") : "field outdated",
    value: result.withheld ? "private" : figure(result.fields[field]), unit: unitOf(state, line),
    valueOf: (other) => !result.withheld && nameOf(other) === name && other.fields[field],
  };
}

function wanted(state, past) {
  const {latest, loop} = state, shown = lines(state, past).slice(0, MAX_PANELS);
  shown.sort((a, b) => b.isCurrent - a.isCurrent || placeOf(a.result) - placeOf(b.result) || a.name.localeCompare(b.name));
  return [
    loop && {key: "loop", kind: "loop", title: "Loop version", value: String(loop.version), unit: loop.steps_per_s !== null && `· ${pace(loop.steps_per_s)}`, valueOf: () => null},
    ...shown.map((line) => fieldPanel(state, line, [0, 230, 130][shown.length] ?? 110)),
    latest?.withheld && {key: "members", kind: "members", title: "Agents in each", value: String(latest.size), valueOf: (result) => result.size, height: 150, fromZero: true},
    latest && {key: "duration", kind: "minor", title: "Time each took", value: figure(latest.seconds * 1000, 3), unit: "ms", valueOf: (result) => result.seconds * 1000, height: 90, fromZero: true},
  ].filter(Boolean);
}

function newPanel(title) {
  const heading = html("div", {class: "heading"}), plot = new Plot(title);
  return {heading, plot, element: html("div", {}, heading, plot.element)};
}

// `past` has the `points` of the chosen range, thinned in slots of `slot_s`.
// Its `now` is on the clock that dated them, and the dashboard's own may differ.
export function timeShown(past) {
  const now = past.slot_s ? past.now + (performance.now() - past.at) / 1000 : 0;
  const last = Math.max(now, past.points.at(-1)?.time ?? 0);
  const [start, end] = past.zoom ?? [Math.min(past.points[0]?.time ?? last, last - MIN_SPAN_S), last];
  return {start, end, now};
}

// The pauses between results in which the dashboard did not listen, at least for a part.
function unheard({points, following = [], zoom}) {
  const before = (at) => points[at - 1]?.time ?? zoom?.[0] ?? Infinity;
  const pauses = [...points, ...(zoom ? following : [])].map(({time, listened_s}, at) =>
    listened_s !== null && {from: before(at), to: Math.min(time - listened_s, zoom?.[1] ?? Infinity)});
  return pauses.filter((pause) => pause && pause.from < pause.to);
}

export function drawPanels(target, state, past) {
  const specs = wanted(state, past), old = panels;
  panels = new Map(specs.map(({key, title}) => [key, old.get(key) ?? newPanel(title)]));
  const elements = [...panels.values()].map((panel) => panel.element);
  if (elements.length !== target.children.length || elements.some((element, at) => element !== target.children[at])) target.replaceChildren(...elements);
  const width = target.clientWidth, {start, end} = timeShown(past);
  const frame = {width, start, end, slot: past.slot_s, longestPause: past.longest_pause_s, unheard: unheard(past)};
  for (const {key, kind, title, caveat = "", value, unit, valueOf, height, fromZero} of specs) {
    const panel = panels.get(key);
    panel.element.className = kind;
    show(panel.heading, [
      html("h2", {}, html("bdi", {}, title), caveat),
      html("span", {}, html("span", {class: "value"}, value), unit && html("bdi", {class: "quiet"}, ` ${unit}`)),
    ]);
    const hasMoved = !(Math.abs(end - panel.end) < (end - start) / width);
    if (panel.past === past && panel.width === width && panel.height === height && !hasMoved) continue;
    Object.assign(panel, {past, width, height, end});
    panel.plot.draw(past.points, valueOf, unit, {...frame, height, fromZero});
  }
}

export function notes(state, past) {
  const {latest} = state;
  if (!latest) return ["There is no result yet."];
  const which = `Number ${latest.number}${latest.turn === null || state.loop ? "" : `, of turn ${latest.turn},`}`;
  const when = state.age_s === null ? "before the coordinator started, at an unknown time" : `${span(state.age_s)} ago`;
  const unshown = state.uncharted + Math.max(0, lines(state, past).length - MAX_PANELS);
  return [
    `${which} was made ${when}, by ${latest.size} of ${latest.size + latest.missing} agents.`,
    latest.missing && `Left out: ${leftOut(latest).join("; ")}.`,
    latest.withheld && "Only the agents know the result. An agent can share it with --share-result.",
    unshown && `${unshown} more numbers are not shown; the CSV has them.`,
    past.has_failed && "The charts cannot be fetched. The page keeps trying.",
    past.slot_s && !past.points.length && "There is no result in this range.",
    past.points.some((point) => point.missing) && "Shaded: some agents were left out. Point there to see who.",
    unheard(past).length && "Grey: the dashboard was not listening, so the ring may have gone on.",
    state.has_file === false && range().name !== "hour" && "Only the newest results are kept, in memory. Start the dashboard with --history FILE to keep more.",
  ].filter(Boolean);
}

// Asks the dashboard for the ring's state once a second, and shows it.

import {chart} from "./chart.js";
import {html, show} from "./elements.js";
import {drawLegend, drawRing} from "./ring.js";
import {capital, figure, history, label, span} from "./words.js";

const POLL_MS = 1000, PATIENCE_MS = 5000;
const MAX_LISTED = 300;
const byId = (id) => document.getElementById(id);
let state = {ring: "", agents: [], history: []};

// The banner's colour, its headline, and further lines.
function verdict() {
  const silence = state.silence_s == null ? null : span(state.silence_s);
  if (state.contact === "no dashboard") {
    return ["silent", "This page has lost the dashboard", "It keeps trying. Check that ringavg dashboard is running."];
  }
  if (state.contact === "no broker") {
    return ["silent", silence ? "The broker is lost" : "The broker cannot be reached", "The dashboard keeps trying. Until then it knows nothing of the ring."];
  }
  if (state.contact === "no coordinator") {
    const cure = silence ? `Its last heartbeat came ${silence} ago.` : "Start one, or check the dashboard's --ring and --broker.";
    return ["silent", silence ? "The coordinator is lost" : "No coordinator has been heard", state.refusal ? `${capital(state.refusal)}.` : cure];
  }
  const lines = [state.troubles.length && `${capital(state.troubles.join("; "))}.`, state.failure && `${capital(state.failure)}.`].filter(Boolean);
  const waiting = state.holdup && `Average ${state.number} is waiting for ${state.holdup}`;
  if (state.agents.some((agent) => agent.state !== "up" && state.holders.includes(agent.id))) return ["silent", waiting, ...lines];
  if (state.failure) return ["silent", "The latest average failed", ...lines];
  if (waiting && isOverdue()) return ["stale", waiting, ...lines];
  const turn = state.turn === null ? [] : [`Turn ${state.turn} is the newest.` + (state.late ? ` Late for the last average: ${state.late}.` : "")];
  if (lines.length) return ["stale", "The ring is not whole", ...lines, ...turn];
  return state.late ? ["stale", "Some agents are late", ...turn] : ["up", "The ring is whole", ...turn];
}

// Agents whose periods are out of step wait for each other in every one, which is no fault.
function isOverdue() {
  const [before, latest] = state.history.slice(-2);
  return !latest || state.now - latest.time > 2 * (latest.time - before.time);
}

function panel(kind, title, value, unit, drawing) {
  return html("div", {class: kind},
    html("div", {class: "heading"},
      html("h2", {}, title),
      html("span", {}, html("span", {class: "value"}, value), unit && html("bdi", {class: "quiet"}, ` ${unit}`))),
    drawing);
}

function results(width) {
  const latest = state.history.at(-1), size = state.agents.length;
  const note = (text) => html("p", {class: "quiet"}, text);
  if (!latest) return [html("h2", {}, "Average"), note("None has been made since the dashboard started.")];
  const end = Math.max(state.now, latest.time);
  const drawn = (valueOf, options) => chart(
    state.history
      .map((result) => ({time: result.time, value: valueOf(result), isPartial: result.size < size}))
      .filter((point) => typeof point.value === "number"),
    {width, end, ...options});
  const what = capital(latest.operation), height = [0, 230, 120][state.fields.length] ?? 100;
  const isAlike = (result) => result.operation === latest.operation && result.summarised === latest.summarised;
  const panels = state.fields.map(([field, unit]) => panel(
    state.is_current ? "field" : "field outdated",
    `${what}${latest.summarised ? ", summarised" : ""}${field && ` · ${field}`}${state.is_current ? "" : " (not current)"}`,
    figure(latest.fields[field]),
    latest.summarised && field === "count" ? null : unit,
    drawn((result) => isAlike(result) && result.fields[field], {height})));
  if (latest.withheld) {
    panels.push(panel("field", what, "private", null, note("Only the agents know the result. An agent can share it with --share-result.")));
    panels.push(panel("members", "Agents in each", String(latest.size), null, drawn((result) => result.size, {height: 150, fromZero: true})));
  }
  const hasShade = state.history.some((result) => result.size < size);
  const unshown = state.field_count - state.fields.length;
  return [
    ...panels,
    panel("minor", "Time each took", figure(latest.seconds * 1000, 3), "ms", drawn((result) => result.seconds * 1000, {height: 90, fromZero: true})),
    note(
      `Number ${latest.number} was made ${span(state.now - latest.time)} ago, by ${latest.size}${size ? ` of ${size}` : ""} agents.` +
      (hasShade ? " Shaded: some agents were left out." : "") +
      (unshown ? ` ${unshown} more numbers are not shown.` : "")),
  ];
}

// Those in trouble come first.
function agents() {
  const holders = new Set(state.holders);
  const rank = (agent) => (holders.has(agent.id) ? 0 : agent.state === "up" ? 2 : 1);
  const items = state.agents.toSorted((a, b) => rank(a) - rank(b)).slice(0, MAX_LISTED).map((agent) =>
    html("li", {class: agent.state, "data-id": agent.id},
      html("div", {class: "heading"},
        html("span", {}, agent.name && html("span", {class: "quiet"}, `${agent.id} `), html("bdi", {}, label(agent))),
        html("span", {class: "state"}, agent.state)),
      html("p", {class: "quiet"}, holders.has(agent.id) && html("strong", {}, "holds the ring up · "), history(agent))));
  const unlisted = state.agents.length - items.length;
  return unlisted ? [...items, html("li", {class: "unknown"}, `and ${unlisted} more`)] : items;
}

function draw() {
  const [colour, headline, ...lines] = verdict();
  document.title = `${colour === "up" ? "" : "(!) "}${state.ring} · ringavg`;
  byId("name").textContent = state.ring;
  byId("private").hidden = !state.private;
  byId("banner").className = colour;
  show(byId("banner"), [html("strong", {}, headline), ...lines.map((line) => html("p", {}, line))]);
  show(byId("agents"), agents());
  drawRing(byId("ring"), state);
  drawLegend(byId("legend"), state);
  show(byId("results"), results(byId("ring").clientWidth));
}

async function poll() {
  try {
    const response = await fetch("state.json", {signal: AbortSignal.timeout(PATIENCE_MS)});
    state = await response.json();
  } catch {
    const unknown = state.agents.map((agent) => ({...agent, state: "unknown", heard_s: undefined}));
    state = {...state, contact: "no dashboard", agents: unknown, holders: [], links: null, is_current: false, now: Date.now() / 1000};
  }
  setTimeout(poll, POLL_MS);
  draw();
}

addEventListener("resize", () => state.contact && draw());
poll();

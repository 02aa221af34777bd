// Asks the dashboard for the ring's state once a second, and for the charts as they change.

import {banner} from "./banner.js";
import {html, show} from "./elements.js";
import {drawPanels, notes, timeShown} from "./panels.js";
import {pickedTime} from "./plot.js";
import {range, zoomBy} from "./range.js";
import {drawLegend, drawRing} from "./ring.js";
import {capital, history, label, look, moment, standing} from "./words.js";

const POLL_MS = 1000, PATIENCE_MS = 5000, CHART_PATIENCE_MS = 20000;
// The longest that a chart goes unfetched while results come, and while none do.
const BUSY_CHART_MS = 10000, IDLE_CHART_MS = 60000;
const MAX_LISTED = 300;
const ZOOM = 4;
const byId = (id) => document.getElementById(id);
const paragraphs = (lines, attributes = {}) => lines.map((line) => html("p", attributes, line));
const buttons = [...byId("ranges").children];
let state = {ring: "", agents: [], groups: [], current: [], units: {}}, past = {points: []};
// The dashboard's last answer, and when it came. The browser's time of day may be wrong, and is never used.
let heard = {state, at: 0};

// Those in trouble come first.
function agents() {
  const holders = new Set(state.holders);
  const rank = (agent) => (holders.has(agent.id) ? 0 : look(agent) === "up" ? 2 : 1);
  const groups = new Map(state.groups.flatMap((ids) => ids.map((id) => [id, `group ${ids[0]}–${ids.at(-1)} · `])));
  const items = state.agents.toSorted((a, b) => rank(a) - rank(b)).slice(0, MAX_LISTED).map((agent) =>
    html("li", {class: look(agent), "data-id": agent.id},
      html("div", {class: "heading"},
        html("span", {}, agent.name && html("span", {class: "quiet"}, `${agent.id} `), html("bdi", {}, label(agent))),
        html("span", {class: "state"}, standing(agent))),
      html("p", {class: "quiet"}, holders.has(agent.id) && html("strong", {}, "holds the ring up · "), groups.get(agent.id), history(agent)),
      agent.reason !== agent.left_out && agent.reason && html("p", {class: "reason"}, html("bdi", {}, agent.reason))));
  const unlisted = state.agents.length - items.length;
  return unlisted ? [...items, html("li", {class: "unknown"}, `and ${unlisted} more`)] : items;
}

function draw() {
  const {name, zoom, query} = range();
  for (const button of buttons) button.setAttribute("aria-pressed", !zoom && button.value === name);
  byId("export").href = `history.csv?range=${query}`;
  byId("zoom-in").disabled = !past.points.length;
  byId("zoom-out").disabled = !zoom;
  byId("zoomed").textContent = zoom ? `From ${moment(zoom[0])} to ${moment(zoom[1])}` : "";
  if (!state.contact) return;
  const {colour, headline, lines, details} = banner(state);
  document.title = `${["up", "finished"].includes(colour) ? "" : "(!) "}${state.ring} · ringavg`;
  byId("name").textContent = state.ring;
  byId("private").hidden = !state.private;
  byId("banner").className = colour;
  show(byId("verdict"), [html("strong", {}, headline), ...paragraphs(lines)]);
  show(byId("details"), paragraphs(details));
  show(byId("notices"), paragraphs([state.file_problem, state.unit_problem].filter(Boolean).map((text) => `${capital(text)}.`), {class: "stale"}));
  show(byId("agents"), agents());
  drawRing(byId("ring"), state);
  drawLegend(byId("legend"), state);
  drawPanels(byId("panels"), state, past);
  show(byId("notes"), paragraphs(notes(state, past)));
}

// A proxy may answer in the dashboard's place, with any status and any body. Gives null then.
async function ask(path, patience, isValid) {
  try {
    // fetch refuses an address that holds a login, as a kiosk's may. The browser still sends it.
    const address = new URL(path, location.origin + location.pathname);
    const response = await fetch(address, {cache: "no-store", signal: AbortSignal.timeout(patience)});
    const answer = await response.json();
    return response.ok && isValid(answer) ? answer : null;
  } catch {
    return null;
  }
}

function withoutDashboard() {
  const last = heard.state, lost_s = (performance.now() - heard.at) / 1000;
  const unknown = last.agents.map((agent) => ({...agent, state: "unknown", reason: null, left_out: null, heard_s: undefined}));
  const age_s = last.age_s === null ? null : last.age_s + lost_s;
  return {...last, contact: "no dashboard", agents: unknown, holders: [], links: null, mesh_links: [], is_current: false, current: [], loop: null, finished: false, now: last.now + lost_s, age_s};
}

async function poll() {
  // An answer that is repeated to the microsecond comes from a cache.
  const answer = await ask("state.json", PATIENCE_MS, (it) => Array.isArray(it.problems) && it.now !== heard.state.now);
  if (answer) heard = {state: answer, at: performance.now()};
  state = answer ?? withoutDashboard();
  setTimeout(poll, POLL_MS);
  draw();
  if (answer && isChartDue()) fetchChart();
}

let fetching = 0;

function isChartDue() {
  const waited = performance.now() - past.at, pause = Math.min(BUSY_CHART_MS, (POLL_MS * past.slot_s) / 16);
  return !fetching && (!past.slot_s || past.has_failed || waited > (past.revision === state.revision ? IDLE_CHART_MS : pause));
}

async function fetchChart() {
  const asked = {range: range().query, zoom: range().zoom, revision: state.revision, at: performance.now()};
  fetching++;
  const answer = await ask(`chart.json?range=${asked.range}`, CHART_PATIENCE_MS, (it) => Array.isArray(it.points));
  fetching--;
  if (asked.range !== range().query) return;
  past = answer ? {...answer, ...asked} : {...(past.range === asked.range ? past : {points: []}), has_failed: true};
  draw();
}

for (const button of buttons) button.addEventListener("click", () => (location.hash = button.value));
byId("zoom-in").addEventListener("click", () => zoomBy(1 / ZOOM, timeShown(past), pickedTime));
byId("zoom-out").addEventListener("click", () => past.zoom && zoomBy(ZOOM, timeShown(past)));
addEventListener("hashchange", () => (draw(), fetchChart()));
addEventListener("resize", draw);
draw();
poll();

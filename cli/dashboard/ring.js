// The ring, with agent 1 at the top. It is drawn in pixels, so that its text never shrinks.

import {html, show, svg} from "./elements.js";
import {history, label, remark} from "./words.js";

const LINE = 14;
// With less of the circle than this for each agent, only those in trouble are labelled.
const LABELLED_ARC = 45;
const MAX_DOTS = 600;
const ruler = document.createElement("canvas").getContext("2d");

function widthOf(text, weight) {
  ruler.font = `${weight} 12px system-ui, sans-serif`;
  return ruler.measureText(text).width;
}

function shortened(text, room) {
  if (widthOf(text, 600) <= room) return text;
  const letters = [...text], cut = () => `${letters.join("").trimEnd()}…`;
  while (letters.length && widthOf(cut(), 600) > room) letters.pop();
  return cut();
}

// One line, or two with the last word apart, since names such as "Room 12" differ at the end.
function wrapped(name, room) {
  const at = name.trimEnd().lastIndexOf(" ");
  const lines = at > 0 && widthOf(name, 600) > room ? [name.slice(0, at), name.slice(at + 1)] : [name];
  return lines.map((line) => shortened(line, room));
}

// Each state has its own shape or fill, so that none is told by colour alone.
function mark(state, x, y, r) {
  if (state === "silent") return svg("rect", {class: "dot", x: x - r * 0.9, y: y - r * 0.9, width: r * 1.8, height: r * 1.8, rx: 2});
  if (state !== "stale") return svg("circle", {class: "dot", cx: x, cy: y, r});
  const d = r * 1.2;
  return svg("polygon", {class: "dot", points: `${x},${y - d} ${x + d},${y} ${x},${y + d} ${x - d},${y}`});
}

class Layout {
  constructor(width, size) {
    this.width = width;
    this.size = size;
    this.radius = Math.min(175, Math.max(width * 0.27, width / 2 - 125));
    this.height = 2 * this.radius + 124;
    this.arc = (2 * Math.PI * this.radius) / size;
    this.dot = Math.max(1.2, Math.min(14, this.arc / 2 - 2.5));
  }

  at(id, beyond = 0) {
    const angle = (2 * Math.PI * (id - 1)) / this.size, reach = this.radius + beyond;
    const [dx, dy] = [Math.sin(angle), -Math.cos(angle)];
    return {x: this.width / 2 + reach * dx, y: this.height / 2 + reach * dy, dx, dy};
  }
}

function node(agent, layout, holdsUp) {
  const {x, y} = layout.at(agent.id);
  const isPlain = (agent.state === "up" || agent.state === "unknown") && !holdsUp;
  const r = isPlain ? layout.dot : Math.max(layout.dot, 5);
  const isSmall = r < 3 && agent.state === "up";
  return svg("g", {class: `node ${agent.state}${isSmall ? " small" : ""}`, "data-id": agent.id},
    svg("title", {}, `${agent.id}. ${label(agent)}: ${agent.state}, ${history(agent)}`),
    holdsUp && svg("circle", {class: "halo", cx: x, cy: y, r: r + 6}),
    mark(agent.state, x, y, r),
    r >= 9 && svg("text", {class: "id", x, y, "text-anchor": "middle"}, String(agent.id)));
}

// Gives nothing if the label would cover one of `taken`, to which it is otherwise added.
function caption(agent, layout, hasRemark, taken) {
  const {x, y, dx, dy} = layout.at(agent.id, Math.max(layout.dot, 5) + 11);
  const side = Math.abs(dx) < 0.1 ? 0 : Math.sign(dx);
  const room = side ? (side > 0 ? layout.width - x : x) : Math.max(90, Math.min(200, 1.6 * layout.arc));
  const name = layout.dot >= 9 || !agent.name ? label(agent) : `${agent.id} ${agent.name}`;
  const lines = wrapped(name, room).map((line) => [line, 600, "label"]);
  if (hasRemark) {
    const full = remark(agent);
    lines.push([widthOf(full, 400) <= room ? full : agent.state, 400, "remark"]);
  }
  const width = Math.max(...lines.map(([text, weight]) => widthOf(text, weight)));
  const height = lines.length * LINE, left = x + ((side - 1) * width) / 2;
  const top = y + ((side ? dy * 0.6 : dy) - 1) * (height / 2);
  const box = {left: left - 3, right: left + width + 3, top, bottom: top + height};
  const covers = (other) => box.left < other.right && other.left < box.right && box.top < other.bottom && other.top < box.bottom;
  if (taken.some(covers)) return null;
  taken.push(box);
  const anchor = ["end", "middle", "start"][side + 1];
  return svg("g", {class: agent.state}, ...lines.map(([text, , kind], at) =>
    svg("text", {class: kind, x, y: top + (at + 0.5) * LINE, "text-anchor": anchor}, text)));
}

function links(census, layout) {
  const line = (kind) => ([a, b]) => {
    const [from, to] = [layout.at(a), layout.at(b)];
    return svg("line", {class: kind, x1: from.x, y1: from.y, x2: to.x, y2: to.y});
  };
  return [...census.direct_pairs.map(line("link")), ...census.relayed_pairs.map(line("link relayed"))];
}

function centre(state, layout) {
  const up = state.agents.filter((agent) => agent.state === "up").length, isLive = state.contact === "live";
  const text = (kind, dy, words) =>
    svg("text", {class: kind, x: layout.width / 2, y: layout.height / 2 + dy, "text-anchor": "middle"}, words);
  return [
    text("count", -8, isLive ? `${up} of ${state.agents.length}` : "?"),
    text("quiet", 18, isLive ? "agents are up" : "no news of the agents"),
  ];
}

export function drawRing(target, state) {
  const layout = new Layout(target.clientWidth, state.agents.length || 1), holders = new Set(state.holders);
  const isTroubled = (agent) => !["up", "unknown"].includes(agent.state) || holders.has(agent.id);
  const troubled = state.agents.filter(isTroubled), rest = state.agents.filter((agent) => !isTroubled(agent));
  const thinned = (agents) => agents.filter((_, at) => at % Math.ceil(agents.length / MAX_DOTS) === 0);
  const taken = [], first = troubled.toSorted((a, b) => holders.has(b.id) - holders.has(a.id));
  const captions = [
    ...first.slice(0, MAX_DOTS).map((agent) => caption(agent, layout, true, taken)),
    ...(layout.arc >= LABELLED_ARC ? rest : []).map((agent) => caption(agent, layout, false, taken)),
  ];
  target.setAttribute("height", layout.height);
  show(target, [
    svg("circle", {class: "track", cx: layout.width / 2, cy: layout.height / 2, r: layout.radius}),
    ...(state.links ? links(state.links, layout) : []),
    ...centre(state, layout),
    ...[...thinned(rest), ...thinned(troubled)].map((agent) => node(agent, layout, holders.has(agent.id))),
    ...captions.filter(Boolean),
  ]);
}

export function drawLegend(target, state) {
  const entry = (kind, shape, words) => html("span", {}, svg("svg", {class: kind, width: 18, height: 18}, shape), words);
  const line = (kind) => svg("line", {class: kind, x1: 0, y1: 9, x2: 18, y2: 9});
  const entries = ["up", "stale", "silent", "absent"].map((name) => entry(name, mark(name, 9, 9, 4.5), name));
  entries.push(entry("", svg("circle", {class: "halo", cx: 9, cy: 9, r: 6.5}), "holds the ring up"));
  if (state.links) {
    entries.push(entry("", line("link"), `${state.links.direct} direct`));
    entries.push(entry("", line("link relayed"), `${state.links.relayed} through the broker`));
  }
  show(target, entries);
}

// The ring, with the first agent at the top. It is drawn in pixels, so that its text never shrinks.

import {captions} from "./captions.js";
import {html, show, svg} from "./elements.js";
import {history, isTroubled, label, look, standing} from "./words.js";

const MAX_DOTS = 600;
const MIN_BANDED_ARC = 10;

// Each state has its own shape or fill, so that none is told by colour alone.
function mark(state, x, y, r) {
  if (state === "silent") return svg("rect", {class: "dot", x: x - r * 0.9, y: y - r * 0.9, width: r * 1.8, height: r * 1.8, rx: 2});
  if (state !== "stale" && state !== "left-out") return svg("circle", {class: "dot", cx: x, cy: y, r});
  const d = r * 1.2;
  return svg("polygon", {class: "dot", points: `${x},${y - d} ${x + d},${y} ${x},${y + d} ${x - d},${y}`});
}

class Layout {
  constructor(width, agents) {
    const size = agents.length || 1;
    this.width = width;
    this.size = size;
    this.seats = new Map(agents.map((agent, seat) => [agent.id, seat]));
    this.radius = Math.min(175, Math.max(width * 0.27, width / 2 - 125));
    this.height = 2 * this.radius + 124;
    this.arc = (2 * Math.PI * this.radius) / size;
    this.dot = Math.max(1.2, Math.min(14, this.arc / 2 - 2.5));
  }

  at(id, beyond = 0) {
    const angle = (2 * Math.PI * (this.seats.get(id) ?? 0)) / this.size, reach = this.radius + beyond;
    const [dx, dy] = [Math.sin(angle), -Math.cos(angle)];
    return {x: this.width / 2 + reach * dx, y: this.height / 2 + reach * dy, dx, dy};
  }
}

function node(agent, layout, holdsUp) {
  const {x, y} = layout.at(agent.id);
  const isPlain = !isTroubled(agent) && !holdsUp;
  const r = isPlain ? layout.dot : Math.max(layout.dot, 5);
  const isSmall = r < 3 && agent.state === "up";
  return svg("g", {class: `node ${look(agent)}${isSmall ? " small" : ""}`, "data-id": agent.id},
    svg("title", {}, `${agent.id}. ${label(agent)}: ${standing(agent)}, ${history(agent)}`),
    holdsUp && svg("circle", {class: "halo", cx: x, cy: y, r: r + 6}),
    mark(look(agent), x, y, r),
    r >= 9 && svg("text", {class: "id", x, y, "text-anchor": "middle"}, String(agent.id)));
}

function links(state, layout) {
  const line = (kind) => ([a, b]) => {
    const [from, to] = [layout.at(a), layout.at(b)];
    return svg("line", {class: kind, x1: from.x, y1: from.y, x2: to.x, y2: to.y});
  };
  const mesh = state.mesh_links.filter((link) => link.peer).map((link) => line(link.up ? "link" : "link down")([link.agent, link.peer]));
  const census = state.links ?? {direct_pairs: [], relayed_pairs: []};
  return [...mesh, ...census.direct_pairs.map(line("link")), ...census.relayed_pairs.map(line("link relayed"))];
}

// A band behind the agents of each group, unless they are too close together to tell apart.
function bands(groups, layout) {
  if (layout.arc < MIN_BANDED_ARC) return [];
  return groups.map((group) => {
    const [from, to] = [layout.at(group[0]), layout.at(group.at(-1))], isLong = 2 * (group.length - 1) > layout.size;
    const d = `M${from.x},${from.y} A${layout.radius},${layout.radius} 0 ${Number(isLong)} 1 ${to.x},${to.y}`;
    return svg("path", {class: "band", d, "stroke-width": Math.min(2 * layout.dot + 12, layout.arc - 2)});
  });
}

function centre(state, layout) {
  const up = state.agents.filter((agent) => agent.state === "up").length, isLive = ["live", "ended"].includes(state.contact);
  const text = (kind, dy, words) =>
    svg("text", {class: kind, x: layout.width / 2, y: layout.height / 2 + dy, "text-anchor": "middle"}, words);
  if (state.finished) return [text("count", 0, "Finished")];
  return [
    text("count", -8, isLive ? `${up} of ${state.agents.length}` : "?"),
    text("quiet", 18, isLive ? "agents are up" : "no news of the agents"),
  ];
}

export function drawRing(target, state) {
  const layout = new Layout(target.clientWidth, state.agents), holders = new Set(state.holders);
  const isMarked = (agent) => isTroubled(agent) || holders.has(agent.id);
  const troubled = state.agents.filter(isMarked), rest = state.agents.filter((agent) => !isMarked(agent));
  const thinned = (agents) => agents.filter((_, at) => at % Math.ceil(agents.length / MAX_DOTS) === 0);
  const first = troubled.toSorted((a, b) => holders.has(b.id) - holders.has(a.id));
  target.setAttribute("height", layout.height);
  show(target, [
    svg("circle", {class: "track", cx: layout.width / 2, cy: layout.height / 2, r: layout.radius}),
    ...bands(state.groups, layout),
    ...links(state, layout),
    ...centre(state, layout),
    ...[...thinned(rest), ...thinned(troubled)].map((agent) => node(agent, layout, holders.has(agent.id))),
    ...captions(first, rest, layout),
  ]);
}

export function drawLegend(target, state) {
  const entry = (kind, shape, words) => html("span", {}, svg("svg", {class: kind, width: 18, height: 18}, shape), words);
  const line = (kind) => svg("line", {class: kind, x1: 0, y1: 9, x2: 18, y2: 9});
  const entries = ["up", "stale", "silent", "absent"].map((name) => entry(name, mark(name, 9, 9, 4.5), name));
  entries.push(entry("", svg("circle", {class: "halo", cx: 9, cy: 9, r: 6.5}), "holds the ring up"));
  if (state.groups.length || state.agents.some((agent) => agent.left_out)) entries.push(entry("left-out", mark("left-out", 9, 9, 4.5), "left out"));
  if (state.groups.length) {
    entries.push(entry("", svg("line", {class: "band", x1: 6, y1: 9, x2: 12, y2: 9, "stroke-width": 12}), "a private group"));
  }
  if (state.links) {
    entries.push(entry("", line("link"), `${state.links.direct} direct`));
    entries.push(entry("", line("link relayed"), `${state.links.relayed} through the broker`));
  }
  if (state.mesh_links.length) {
    const down = state.mesh_links.filter((link) => !link.up).length;
    entries.push(entry("", line("link"), `${state.mesh_links.length - down} links up`), entry("", line("link down"), `${down} down`));
  }
  show(target, entries);
}

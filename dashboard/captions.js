// The labels around the ring. No label covers another, and those of agents in trouble come first.

import {svg} from "./elements.js";
import {label, look, remark, standing} from "./words.js";

const LINE = 14;
// With more agents than this in trouble, their labels go in columns.
const MAX_BESIDE = 40;
// With less of the circle than this for each agent, only those in trouble are labelled.
const LABELLED_ARC = 45;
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

// Each line is its text, its weight and its class.
function linesOf(agent, layout, room, hasRemark, mayWrap) {
  const name = layout.dot >= 9 || !agent.name ? label(agent) : `${agent.id} ${agent.name}`;
  const lines = (mayWrap ? wrapped(name, room) : [shortened(name, room)]).map((line) => [line, 600, "label"]);
  if (hasRemark) lines.push([widthOf(remark(agent), 400) <= room ? remark(agent) : standing(agent).split(" ").at(-1), 400, "remark"]);
  return lines;
}

function drawn(agent, lines, x, top, side, ...more) {
  const anchor = ["end", "middle", "start"][side + 1];
  return svg("g", {class: `caption ${look(agent)}`}, ...more, ...lines.map(([text, , kind], at) =>
    svg("text", {class: kind, x, y: top + (at + 0.5) * LINE, "text-anchor": anchor}, text)));
}

const reach = (layout) => Math.max(layout.dot, 5) + 11;

// Beside its agent. Gives nothing if it would cover one of `taken`, to which it is otherwise added.
function beside(agent, layout, hasRemark, taken) {
  const {x, y, dx, dy} = layout.at(agent.id, reach(layout));
  const side = Math.abs(dx) < 0.1 ? 0 : Math.sign(dx);
  const room = side ? (side > 0 ? layout.width - x : x) : Math.max(90, Math.min(200, 1.6 * layout.arc));
  const lines = linesOf(agent, layout, room, hasRemark, true);
  const width = Math.max(...lines.map(([text, weight]) => widthOf(text, weight)));
  const height = lines.length * LINE, left = x + ((side - 1) * width) / 2;
  const top = y + ((side ? dy * 0.6 : dy) - 1) * (height / 2);
  const box = {left: left - 3, right: left + width + 3, top, bottom: top + height};
  const covers = (other) => box.left < other.right && other.left < box.right && box.top < other.bottom && other.top < box.bottom;
  if (taken.some(covers)) return null;
  taken.push(box);
  return drawn(agent, lines, x, top, side);
}

// For agents that are too close together: one above the other, each with a line to its agent.
function column(agents, layout, side) {
  const room = layout.height - LINE, hasRemarks = agents.length * (2 * LINE + 2) <= room;
  const height = hasRemarks ? 2 * LINE + 2 : LINE;
  const listed = agents.slice(0, Math.floor(room / height)).map((agent) => ({agent, ...layout.at(agent.id, reach(layout) + 8)}));
  listed.sort((a, b) => a.y - b.y).forEach((one, at) => {
    const lowest = room - (listed.length - at) * height;
    one.top = Math.min(lowest, Math.max(one.y - height / 2 + one.dy * LINE, at ? listed[at - 1].top + height : 0));
  });
  return listed.map(({agent, top}) => {
    const above = Math.max(0, Math.abs(top + height / 2 - layout.height / 2) - height / 2);
    const clear = Math.sqrt(Math.max(0, (layout.radius + reach(layout)) ** 2 - above ** 2));
    const dot = layout.at(agent.id, 6), out = Math.max(clear, Math.abs(dot.x - layout.width / 2) + 10);
    const x = layout.width / 2 + side * out;
    const leader = svg("line", {class: "leader", x1: dot.x, y1: dot.y, x2: x - 2 * side, y2: top + LINE / 2});
    return drawn(agent, linesOf(agent, layout, layout.width / 2 - out, hasRemarks, false), x, top, side, leader);
  });
}

export function captions(troubled, rest, layout) {
  const taken = [], near = troubled.slice(0, MAX_BESIDE).map((agent) => beside(agent, layout, true, taken));
  if (taken.length === troubled.length) {
    const plain = layout.arc >= LABELLED_ARC ? rest : [];
    return [...near, ...plain.map((agent) => beside(agent, layout, false, taken)).filter(Boolean)];
  }
  const sideOf = (agent) => (layout.at(agent.id).dx < 0 ? -1 : 1);
  const columns = [-1, 1].flatMap((side) => column(troubled.filter((agent) => sideOf(agent) === side), layout, side));
  const unlabelled = troubled.length - columns.length;
  const place = {class: "quiet", x: layout.width / 2, y: layout.height - LINE / 2, "text-anchor": "middle"};
  return unlabelled ? [...columns, svg("text", place, `${unlabelled} more in trouble: see the list`)] : columns;
}

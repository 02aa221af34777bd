// One line over time. It breaks where averages are missing, is shaded where agents were, and is grey where nobody listened.

import {timeAxis, valueTicks} from "./axes.js";
import {svg} from "./elements.js";

export const [TOP, BOTTOM] = [8, 22];
const RIGHT = 6;
// A pause of this many usual periods is drawn as a gap.
const GAP_PERIODS = 3;
const TICK_WIDTH = 85, LETTER_WIDTH = 7.5;

// A long range keeps both ends of each slot of time, so a pause longer than a slot is a real one.
function runs(points, slot, unheard) {
  const pauses = points.slice(1).map((point, at) => point.time - points[at].time).sort((a, b) => a - b);
  const longest = Math.max(2, slot, GAP_PERIODS * (pauses[pauses.length >> 1] ?? 0)), found = [];
  points.forEach((point, at) => {
    const before = points[at - 1]?.time;
    if (point.time - before <= longest && !unheard.some(({from, to}) => before <= from && to <= point.time)) found.at(-1).push(point);
    else found.push([point]);
  });
  return found;
}

// Each point has `time`, `value` and `result`. Gives the drawing, its scales and the shades, or null.
export function chart(points, {width, height, start, end, slot, longestPause, unheard, fromZero = false}) {
  if (!points.length) return null;
  const extreme = (pick) => points.reduce((found, point) => pick(found, point.value), points[0].value);
  const scale = valueTicks(fromZero ? 0 : extreme(Math.min), extreme(Math.max));
  if (!scale.length) return null;
  const [low, high] = [scale[0].value, scale.at(-1).value];
  const left = Math.max(44, 10 + LETTER_WIDTH * Math.max(...scale.map((tick) => tick.text.length)));
  const axis = timeAxis([start, ...points.map((point) => point.time), end], longestPause, Math.max(2, (width - left) / TICK_WIDTH));
  const x = (time) => left + (width - left - RIGHT) * axis.share(time);
  const timeAt = (pixel) => axis.timeAt(Math.min(1, Math.max(0, (pixel - left) / (width - left - RIGHT))));
  const stripe = ({from, to}) => `M${from},${TOP}H${to}V${height - BOTTOM}H${from}z`;
  const y = (value) => TOP + (height - TOP - BOTTOM) * (1 - (value - low) / (high - low));
  const place = (point) => `${x(point.time).toFixed(1)},${y(point.value).toFixed(1)}`;
  const shades = [], curves = [], ends = [];
  for (const run of runs(points, slot, unheard)) {
    run.forEach((point, at) => {
      const to = x(point.time), from = Math.min(x(run[Math.max(0, at - 1)].time), to - 1.5);
      if (point.result.missing) shades.push({from, to, point});
    });
    curves.push(`M${run.map(place).join(" ")}`);
    ends.push(`M${place(run.at(-1))}h0`);
  }
  const fits = ({time, text}) => x(time) + (LETTER_WIDTH * text.length) / 2 <= width;
  const drawing = svg("svg", {class: "chart", width, height, "aria-hidden": true},
    svg("path", {class: "partial", d: shades.map(stripe).join("")}),
    svg("path", {class: "unheard", d: unheard.map(({from, to}) => stripe({from: x(from), to: x(to)})).join("")}),
    ...scale.flatMap(({value, text}) => [
      svg("line", {class: "grid", x1: left, x2: width - RIGHT, y1: y(value), y2: y(value)}),
      svg("text", {class: "quiet", x: left - 6, y: y(value), "text-anchor": "end"}, text),
    ]),
    ...axis.ticks.filter(fits).flatMap(({time, text}) => [
      svg("line", {class: "grid", x1: x(time), x2: x(time), y1: TOP, y2: height - BOTTOM + 4}),
      svg("text", {class: "quiet", x: x(time), y: height - 8, "text-anchor": "middle"}, text),
    ]),
    svg("path", {class: points.length > width ? "curve dense" : "curve", d: curves.join("")}),
    svg("path", {class: "curve ends", d: ends.join("")}));
  return {drawing, x, y, timeAt, shades};
}

// One line over time. It breaks where averages are missing, and is shaded where agents were.

import {svg} from "./elements.js";
import {figure} from "./words.js";

const [TOP, BOTTOM, RIGHT] = [8, 22, 6];
// A pause of this many usual periods is drawn as a gap.
const GAP_PERIODS = 3;

// Round numbers that enclose the values. Differences of rounding alone are drawn flat.
function ticks(low, high) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  const range = high - low > size * 1e-9 ? high - low : size / 10 || 1;
  const power = 10 ** Math.floor(Math.log10(range / 2));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= range / 2.5);
  const isFlat = range !== high - low;
  const first = Math.floor(low / step) - (isFlat && low !== 0), last = Math.ceil(high / step) + isFlat;
  const digits = Math.min(12, Math.max(1, Math.ceil(Math.log10((size || 1) / step)) + 2));
  if (!(last - first < 10)) return [];
  return Array.from({length: last - first + 1}, (_, at) => (first + at) * step).map((value) => ({value, text: figure(value, digits)}));
}

function runs(points) {
  const pauses = points.slice(1).map((point, at) => point.time - points[at].time).sort((a, b) => a - b);
  const longest = Math.max(2, GAP_PERIODS * (pauses[pauses.length >> 1] ?? 0)), found = [];
  points.forEach((point, at) => {
    if (at && point.time - points[at - 1].time <= longest) found.at(-1).push(point);
    else found.push([point]);
  });
  return found;
}

function clock(time, hasDate) {
  const date = new Date(time * 1000);
  return hasDate ? date.toLocaleString([], {dateStyle: "short", timeStyle: "short"}) : date.toLocaleTimeString();
}

// Each point has `time`, `value` and `isPartial`. The chart ends at the time `end`.
export function chart(points, {width, height, end, fromZero = false}) {
  const values = points.map((point) => point.value);
  const scale = ticks(fromZero ? 0 : Math.min(...values), Math.max(...values));
  if (!scale.length) return null;
  const [low, high] = [scale[0].value, scale.at(-1).value];
  const left = Math.max(44, 10 + 7.5 * Math.max(...scale.map((tick) => tick.text.length)));
  const start = Math.min(...points.map((point) => point.time), end - 10);
  const x = (time) => left + ((width - left - RIGHT) * (time - start)) / (end - start);
  const y = (value) => TOP + (height - TOP - BOTTOM) * (1 - (value - low) / (high - low));
  const shades = [], curves = [];
  for (const run of runs(points)) {
    run.forEach((point, at) => {
      const from = x(run[Math.max(0, at - 1)].time);
      if (point.isPartial) shades.push(`M${from},${TOP}H${Math.max(x(point.time), from + 1)}V${height - BOTTOM}H${from}z`);
    });
    const last = run.at(-1);
    curves.push(svg("polyline", {class: "curve", points: run.map((point) => `${x(point.time)},${y(point.value)}`).join(" ")}));
    curves.push(svg("circle", {class: "point", cx: x(last.time), cy: y(last.value), r: 2.5}));
  }
  const hasDate = end - start > 43200;
  return svg("svg", {class: "chart", width, height, role: "img", "aria-label": `From ${figure(Math.min(...values))} to ${figure(Math.max(...values))}`},
    svg("path", {class: "partial", d: shades.join("")}),
    ...scale.flatMap(({value, text}) => [
      svg("line", {class: "grid", x1: left, x2: width - RIGHT, y1: y(value), y2: y(value)}),
      svg("text", {class: "quiet", x: left - 6, y: y(value), "text-anchor": "end"}, text),
    ]),
    ...curves,
    svg("text", {class: "quiet", x: left, y: height - 8}, clock(start, hasDate)),
    svg("text", {class: "quiet", x: width - RIGHT, y: height - 8, "text-anchor": "end"}, clock(end, hasDate)));
}

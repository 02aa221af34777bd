// Where a chart's axes are marked.

import {figure} from "./words.js";

const DAY_S = 86400;
const STEPS_S = [2, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200,
  ...[1, 2, 4, 7, 14, 28, 91, 182, 364].map((days) => days * DAY_S)];

// Round numbers that enclose the values. Differences of rounding alone are drawn flat.
export function valueTicks(low, high) {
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

// At most `most` round times of the local day. Midnight is marked with its date.
export function timeTicks(start, end, most) {
  const step = STEPS_S.find((seconds) => seconds * most >= end - start) ?? 364 * DAY_S * Math.ceil((end - start) / (364 * DAY_S * most));
  const date = new Date(start * 1000), found = [];
  const sinceMidnight = 3600 * date.getHours() + 60 * date.getMinutes() + date.getSeconds();
  for (let at = Math.floor(sinceMidnight / step); ; at++) {
    const tick = new Date(date.getFullYear(), date.getMonth(), date.getDate(), 0, 0, at * step);
    if (tick > end * 1000) return found;
    const day = step > 28 * DAY_S ? {year: "numeric", month: "short"} : {month: "short", day: "numeric"};
    const text = (at * step) % DAY_S ? tick.toLocaleTimeString([], {timeStyle: step < 60 ? "medium" : "short"}) : tick.toLocaleDateString([], day);
    if (tick >= start * 1000) found.push({time: tick / 1000, text});
  }
}

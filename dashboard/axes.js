// Where a chart's axes are marked.

import {figure} from "./words.js";

const DAY_S = 86400;
const STEPS_S = [1, 2, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200,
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
function timeTicks(start, end, most) {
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

// For `times` in order: at most `most` ticks, how far along the axis a time lies, from 0 to 1, and the reverse.
// A pause above `longestPause` is drawn only that long, and each stretch between such pauses starts with its full date.
export function timeAxis(times, longestPause, most) {
  const stretches = [{start: times[0], end: times[0], offset: 0}];
  const reach = ({start, end, offset}) => offset + end - start;
  for (const time of times) {
    const last = stretches.at(-1);
    if (time - last.end <= longestPause) last.end = time;
    else stretches.push({start: time, end: time, offset: reach(last) + longestPause});
  }
  const length = reach(stretches.at(-1));
  const share = (time) => {
    const {start, offset} = stretches.findLast((stretch) => stretch.start <= time) ?? stretches[0];
    return (offset + time - start) / length;
  };
  const timeAt = (along) => {
    const {start, offset} = stretches.findLast((stretch) => stretch.offset <= along * length) ?? stretches[0];
    return start + along * length - offset;
  };
  if (stretches.length === 1) return {share, timeAt, ticks: timeTicks(times[0], times.at(-1), most)};
  const dates = stretches.map(({start}) => ({time: start, text: new Date(start * 1000).toLocaleDateString()}));
  const rounds = stretches.filter(({start, end}) => (end - start) * most > length).flatMap(({start, end}) => timeTicks(start, end, (most * (end - start)) / length));
  const ticks = [];
  for (const tick of [...dates, ...rounds]) {
    if (ticks.every((other) => Math.abs(share(other.time) - share(tick.time)) * most >= 1)) ticks.push(tick);
  }
  return {share, timeAt, ticks};
}

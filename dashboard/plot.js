// A chart whose points can be read: by pointer, by touch, or with the arrow keys. A drag zooms in.

import {BOTTOM, TOP, chart} from "./chart.js";
import {html, show, svg} from "./elements.js";
import {zoomTo} from "./range.js";
import {figure, leftOut, moment} from "./words.js";

// Among points that are this few pixels further to the side, the one nearest in height is picked.
const REACH = 8;
// A shade may be one pixel wide, so it is picked from this far away.
const SHADE_REACH = {mouse: 3, other: 10};
const MAX_NEARBY = 8;
const PAGES = 20;

// The time of the point that was picked last, on any chart.
export let pickedTime = NaN;

export class Plot {
  #points = [];
  #scales = null;
  #unit = null;
  #picked = null;
  // Who is missing from the other shades under the pointer, and the time at which a drag began.
  #nearby = [];
  #dragFrom = null;
  #canvas = html("div", {});
  #cursor = svg("svg", {class: "cursor", "aria-hidden": true});
  #readout = html("div", {class: "readout", hidden: ""});
  element = html("div", {class: "plot", role: "slider", tabindex: 0, "aria-valuemin": 1}, this.#canvas, this.#cursor, this.#readout);

  constructor(name) {
    const element = this.element, on = (kind, act) => element.addEventListener(kind, act);
    element.setAttribute("aria-label", `${name} over time`);
    on("pointerdown", (event) => this.#press(event));
    on("pointermove", (event) => (this.#dragFrom === null ? this.#pickNear(event) : this.#drag(event)));
    on("pointerup", (event) => this.#release(event));
    on("lostpointercapture", () => (this.#dragFrom = null));
    on("pointerleave", (event) => event.pointerType === "mouse" && this.#pick(null));
    on("pointercancel", () => this.#pick(null));
    on("focus", () => this.#pick(this.#picked ?? this.#points.at(-1)));
    on("blur", () => this.#pick(null));
    on("keydown", (event) => this.#step(event));
  }

  // `valueOf` gives a result's number, or anything else if the result is not on this line.
  draw(results, valueOf, unit, frame) {
    this.#points = results.map((result) => ({time: result.time, value: valueOf(result), result})).filter((point) => typeof point.value === "number");
    this.#scales = chart(this.#points, frame);
    this.#unit = unit;
    this.element.hidden = !this.#scales;
    this.element.setAttribute("aria-valuemax", this.#points.length);
    this.#canvas.replaceChildren(this.#scales?.drawing ?? "");
    if (this.#dragFrom === null) this.#place(this.#picked?.time >= frame.start && this.#picked.time <= frame.end ? this.#picked : null);
  }

  #across(event) {
    return event.clientX - this.element.getBoundingClientRect().left;
  }

  // A finger's drag reads the points instead, as it cannot hover.
  #press(event) {
    this.#pickNear(event);
    if (event.pointerType !== "mouse" || event.button) return;
    this.#dragFrom = this.#scales.timeAt(this.#across(event));
    this.element.setPointerCapture(event.pointerId);
  }

  #drag(event) {
    const [from, to] = [this.#scales.x(this.#dragFrom), this.#across(event)].sort((a, b) => a - b);
    if (to - from < REACH) return;
    this.#pick(null);
    show(this.#cursor, [svg("rect", {x: from, y: TOP, width: to - from, height: this.element.clientHeight - TOP - BOTTOM})]);
  }

  #release(event) {
    if (this.#dragFrom === null) return;
    const {x, timeAt} = this.#scales, ends = [this.#dragFrom, timeAt(this.#across(event))];
    if (Math.abs(x(ends[0]) - x(ends[1])) < REACH) return;
    this.#pick(null);
    zoomTo(Math.min(...ends), Math.max(...ends));
  }

  // Over a shade, only partial results are picked, so that every height names who was missing.
  #pickNear(event) {
    const {x, y, shades} = this.#scales, across = this.#across(event), down = event.clientY - this.element.getBoundingClientRect().top;
    const reach = SHADE_REACH[event.pointerType] ?? SHADE_REACH.other;
    const shaded = shades.filter(({from, to}) => from - reach <= across && across <= to + reach).map(({point}) => point);
    const points = shaded.length ? shaded : this.#points;
    const aside = (point) => Math.abs(x(point.time) - across);
    const away = (point) => Math.hypot(aside(point), y(point.value) - down);
    const least = points.reduce((found, point) => Math.min(found, aside(point)), Infinity);
    const best = points.filter((point) => aside(point) <= least + REACH).reduce((a, b) => (away(b) < away(a) ? b : a));
    const nearby = new Set(shaded.flatMap((point) => leftOut(point.result)));
    for (const agent of leftOut(best.result)) nearby.delete(agent);
    this.#pick(best, [...nearby].slice(0, MAX_NEARBY));
  }

  #indexOf(picked) {
    return this.#points.findLastIndex((point) => point.time <= (picked?.time ?? Infinity));
  }

  #step(event) {
    if (event.key === "Escape") return this.#pick(null);
    const count = this.#points.length, page = Math.ceil(count / PAGES);
    const steps = {ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1, PageDown: -page, PageUp: page, Home: -count, End: count};
    if (!(event.key in steps) || event.altKey || event.metaKey) return;
    event.preventDefault();
    this.#pick(this.#points[Math.max(0, Math.min(count - 1, this.#indexOf(this.#picked) + steps[event.key]))]);
  }

  #pick(point, nearby = []) {
    this.#nearby = nearby;
    this.#place(point);
    if (!this.#picked) return;
    pickedTime = point.time;
    this.element.setAttribute("aria-valuenow", this.#indexOf(point) + 1);
    this.element.setAttribute("aria-valuetext", [...this.#readout.children].map((line) => line.textContent).join(". "));
  }

  #place(point) {
    const readout = this.#readout;
    this.#picked = this.#scales && point;
    readout.hidden = !this.#picked;
    if (!this.#picked) return this.#cursor.replaceChildren();
    const {result} = point, [x, y] = [this.#scales.x(point.time), this.#scales.y(point.value)];
    const {clientWidth: width, clientHeight: height} = this.element;
    show(this.#cursor, [svg("line", {x1: x, x2: x, y1: TOP, y2: height - BOTTOM}), svg("circle", {cx: x, cy: y, r: 4})]);
    show(readout, [
      html("p", {}, html("strong", {}, figure(point.value, 7)), this.#unit && html("bdi", {}, ` ${this.#unit}`)),
      html("p", {}, moment(point.time)),
      html("p", {class: "quiet"}, `${result.turn === null ? "" : `Turn ${result.turn}, `}${result.size} of ${result.size + result.missing} agents`),
      ...leftOut(result).map((agent) => html("p", {class: "missing"}, "Without ", html("bdi", {}, agent))),
      ...this.#nearby.map((agent) => html("p", {class: "missing"}, "Nearby, without ", html("bdi", {}, agent))),
    ]);
    // Away from the point, and from a finger on it: to one side if there is room, or else above or below.
    const [wide, high] = [readout.offsetWidth, readout.offsetHeight];
    const left = [x - wide - 14, x + 14].find((at) => at >= 0 && at + wide <= width);
    readout.style.left = `${left ?? Math.max(0, Math.min(width - wide, x - wide / 2))}px`;
    readout.style.top = `${left !== undefined ? TOP : y > high / 2 ? y - high - 14 : y + 14}px`;
  }
}

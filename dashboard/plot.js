// A chart whose points can be read: by pointer, by touch, or with the arrow keys.

import {BOTTOM, TOP, chart} from "./chart.js";
import {html, show, svg} from "./elements.js";
import {figure, leftOut, moment} from "./words.js";

// Among points that are this few pixels further to the side, the one nearest in height is picked.
const REACH = 8;
const PAGES = 20;

export class Plot {
  #points = [];
  #scales = null;
  #unit = null;
  #picked = null;
  #canvas = html("div", {});
  #cursor = svg("svg", {class: "cursor", "aria-hidden": true});
  #readout = html("div", {class: "readout", hidden: ""});
  element = html("div", {class: "plot", role: "slider", tabindex: 0, "aria-valuemin": 1}, this.#canvas, this.#cursor, this.#readout);

  constructor(name) {
    const element = this.element, on = (kind, act) => element.addEventListener(kind, act);
    element.setAttribute("aria-label", `${name} over time`);
    on("pointerdown", (event) => this.#pickNear(event));
    on("pointermove", (event) => this.#pickNear(event));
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
    this.#place(this.#picked?.time >= frame.start ? this.#picked : null);
  }

  #pickNear(event) {
    const box = this.element.getBoundingClientRect(), {x, y} = this.#scales;
    const aside = (point) => Math.abs(x(point.time) - (event.clientX - box.left));
    const away = (point) => Math.hypot(aside(point), y(point.value) - (event.clientY - box.top));
    const least = this.#points.reduce((found, point) => Math.min(found, aside(point)), Infinity);
    const near = this.#points.filter((point) => aside(point) <= least + REACH);
    this.#pick(near.reduce((best, point) => (away(point) < away(best) ? point : best)));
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

  #pick(point) {
    this.#place(point);
    if (!this.#picked) return;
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
    ]);
    // Away from the point, and from a finger on it: to one side if there is room, or else above or below.
    const [wide, high] = [readout.offsetWidth, readout.offsetHeight];
    const left = [x - wide - 14, x + 14].find((at) => at >= 0 && at + wide <= width);
    readout.style.left = `${left ?? Math.max(0, Math.min(width - wide, x - wide / 2))}px`;
    readout.style.top = `${left !== undefined ? TOP : y > high / 2 ? y - high - 14 : y + 14}px`;
  }
}

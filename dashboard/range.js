// The time that the charts cover. It is kept in the address, so that Back undoes a zoom.
// "#week" is the latest week, and "#week/FROM-TO" a part that was zoomed into from there.

const LENGTHS_S = {hour: 3600, day: 86400, week: 604800, all: Infinity};
const MIN_ZOOM_S = 1;

// `query` is what the dashboard is asked for, and `zoom` has the two dates, if there are any.
export function range() {
  const [, given, from, to] = /^#(\w+)(?:\/([\d.]+)-([\d.]+))?$/.exec(location.hash) ?? [];
  const name = Object.hasOwn(LENGTHS_S, given) ? given : "hour";
  return Number(from) < Number(to) ? {name, zoom: [Number(from), Number(to)], query: `${from}-${to}`} : {name, zoom: null, query: name};
}

export function zoomTo(from, to) {
  const margin = Math.max(0, MIN_ZOOM_S - (to - from)) / 2;
  location.hash = `${range().name}/${Math.max(0, from - margin).toFixed(3)}-${(to + margin).toFixed(3)}`;
}

// A `factor` below 1 zooms in on `centre`. Zooming out as far as `now` ends the zoom.
export function zoomBy(factor, {start, end, now}, centre) {
  const length = (end - start) * factor, middle = centre >= start && centre <= end ? centre : (start + end) / 2;
  const to = Math.min(middle + length / 2, Math.max(now, end));
  if (factor > 1 && (to >= now || length >= LENGTHS_S[range().name])) location.hash = range().name;
  else zoomTo(to - length, to);
}

// Numbers, times and agents, in words.

export function span(seconds) {
  for (const [unit, length] of [["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * length) return `${Math.floor(seconds / length)} ${unit}`;
  }
  return `${Math.max(0, Math.round(seconds))} s`;
}

export function figure(value, digits = 5) {
  const size = Math.abs(value);
  if (size >= 1e12 || (size && size < 1e-4)) return value.toExponential(digits - 1).replace(/\.?0+e/, "e");
  return String(size >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits)));
}

export function capital(text) {
  return text[0].toUpperCase() + text.slice(1);
}

export function label(agent) {
  return agent.name ?? `Agent ${agent.id}`;
}

export function pace(stepsPerSecond) {
  if (stepsPerSecond >= 1) return `${figure(stepsPerSecond, 3)} steps a second`;
  return stepsPerSecond ? `a step every ${stepsPerSecond > 0.1 ? `${figure(1 / stepsPerSecond, 2)} s` : span(1 / stepsPerSecond)}` : "no steps";
}

// Its state, or "left-out" if it is up, but does not count.
export function look(agent) {
  return agent.left_out ? "left-out" : agent.state;
}

export function standing(agent) {
  return agent.left_out ?? agent.state;
}

export function isTroubled(agent) {
  return !["up", "unknown", "finished"].includes(look(agent));
}

export function history(agent) {
  if (agent.heard_s === undefined) return "no news";
  if (agent.heard_s === null) return "never heard";
  const isHeard = agent.state === "up" || agent.state === "stale";
  const word = isHeard ? "heard just now" : `last word ${span(agent.heard_s)} ago`;
  if (agent.state === "unknown") return word;
  if (agent.age_s !== null) return `${word} · reading ${span(agent.age_s)} old`;
  return agent.state === "stale" && !agent.reason ? `${word} · no fresh reading` : word;
}

export function moment(time) {
  return new Date(time * 1000).toLocaleString([], {dateStyle: "medium", timeStyle: "medium"});
}

// Who is missing from a result, and why: one entry for each.
export function leftOut(result) {
  const listed = result.left_out.map(([id, name, why]) => `${name ?? `agent ${id}`} (${why})`);
  const more = result.missing - listed.length;
  return more ? [...listed, `${more} more; in all, agents ${result.absent}`] : listed;
}

// The shortest account of an agent, to go under its name on the ring.
export function remark(agent) {
  if (agent.state === "up") return agent.left_out ?? "awaited";
  const since = agent.state === "stale" ? agent.age_s : agent.heard_s;
  return since === null ? agent.state : `${agent.state}, ${span(since)}`;
}

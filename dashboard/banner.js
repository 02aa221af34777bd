// The ring's health in words. A screen reader reads out each change of the headline and its lines,
// so whatever changes with every second or every average is among the details.

import {capital, span} from "./words.js";

const sentences = (...texts) => texts.filter(Boolean).map((text) => `${capital(text)}.`);

function lost(state) {
  const silence = state.silence_s == null ? null : span(state.silence_s);
  if (state.contact === "no dashboard") {
    return {headline: "This page has lost the dashboard", lines: ["It keeps trying. Check that ringavg dashboard is running, and any proxy in front of it."]};
  }
  if (state.contact !== "no coordinator") {
    const what = state.contact === "no mesh" ? "The mesh" : "The broker";
    return {headline: `${what} ${silence ? "is lost" : "cannot be reached"}`, lines: ["The dashboard keeps trying. Until then it knows nothing of the ring."]};
  }
  return {
    headline: silence ? "The coordinator is lost" : "No coordinator has been heard",
    lines: sentences(state.refusal ?? (!silence && "start one, or check the dashboard's --ring, and its --broker or --peer")),
    details: sentences(silence && `its last heartbeat came ${silence} ago`),
  };
}

function judged(state) {
  const waiting = state.holdup && `Average ${state.number} is waiting for ${state.holdup}`;
  if (state.agents.some((agent) => agent.state !== "up" && state.holders.includes(agent.id))) return ["silent", waiting];
  if (state.failure) return ["silent", state.finished ? "The job has ended with a failure" : capital(state.failure.headline)];
  if (state.finished) return ["finished", "The job has finished"];
  if (waiting) return ["stale", waiting];
  if (state.troubles.length) return ["stale", "The ring is not whole"];
  if (!state.problems.length) return ["up", "The ring is whole"];
  if (state.agents.some((agent) => agent.left_out)) return ["stale", "Some agents are left out"];
  if (state.is_current) return ["stale", "The latest average is partial", state.problems.join("; ")];
  return state.latest ? ["stale", "The latest average is not current", "every agent is up"] : ["unknown", "There is no average yet", "every agent is up"];
}

export function banner(state) {
  if (!["live", "ended"].includes(state.contact)) return {colour: "silent", details: [], ...lost(state)};
  const [colour, headline, line] = judged(state);
  return {
    colour, headline,
    lines: sentences(state.troubles.join("; "), state.shortage, line),
    details: sentences(state.failure?.message, ...state.reasons, state.failures && `failures since the dashboard started: ${state.failures}`,
      state.turn !== null && !state.loop && !state.finished && `turn ${state.turn} is the newest`, state.leadership && `coordinators: ${state.leadership}`),
  };
}

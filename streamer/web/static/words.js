// Numbers, times and names as people read them.

import { ALERT_LABELS } from "./alert-kinds.js"; // written by pages.py, from the registry
import { h } from "./dom.js";

export const NOTHING = "–";

export const KINDS = ALERT_LABELS;

// Each severity has a shape and a word as well as a colour.
export const SIGNS = { urgent: "▲", warning: "◆", technical: "■" };

export const VERDICT_WORDS = { true: "True alert", false: "False alert", unsure: "Unsure" };

const gravity = ({ severity }) => Object.keys(SIGNS).indexOf(severity);
export const worstFirst = (alerts) => [...alerts].sort((a, b) => gravity(a) - gravity(b));

export const fixed = (value, digits = 0) => (value == null ? NOTHING : value.toFixed(digits));
export const spaced = (code) => code.replaceAll("_", " ");
export const microvolts = (text) => text.replace(/(\d) uV\b/g, "$1 µV");

export function signed(value) {
  if (value == null) return NOTHING;
  const whole = Math.round(value);
  return `${whole > 0 ? "+" : whole < 0 ? "−" : ""}${Math.abs(whole)}`;
}

export function lasting(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${(seconds / 3600).toFixed(1)} h` : `${Math.round(seconds / 86400)} days`;
}

export function elapsed(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const two = (number) => String(number).padStart(2, "0");
  return `${Math.floor(whole / 3600)}:${two(Math.floor(whole / 60) % 60)}:${two(whole % 60)}`;
}

const browserOffsetMin = (unixS) => -new Date(unixS * 1000).getTimezoneOffset();

/** Return the date and the time of day at an offset from UTC, which is the browser's by default. */
function calendar(unixS, offsetMin) {
  const moment = new Date((unixS + 60 * (offsetMin ?? browserOffsetMin(unixS))) * 1000);
  return Number.isNaN(+moment) ? [NOTHING, NOTHING] : moment.toISOString().slice(0, -5).split("T");
}

export const timeOfDay = (unixS) => calendar(unixS)[1];
export const dated = (iso) => (iso ? calendar(Date.parse(iso) / 1000).join(" ") : NOTHING);

/** Labels for a view's timeline: times of day if the frames had any, else the time into the signal. */
export function clockOf({ origin_unix_s: origin, clock_s: now }, offsetMin) {
  if (origin == null) return { at: elapsed, full: elapsed, shift: 0, isElapsed: true, name: "from the start of the signal" };
  const offset = offsetMin ?? browserOffsetMin(origin + now);
  return {
    at: (seconds) => calendar(origin + seconds, offsetMin)[1],
    full: (seconds) => calendar(origin + seconds, offsetMin).join(" "),
    shift: origin + 60 * offset,
    name: offset === 0 ? "UTC" : `UTC${offset < 0 ? "−" : "+"}${elapsed(Math.abs(offset) * 60).slice(0, -3)}`,
  };
}

export const badge = ({ kind, severity, state, retrospective }) =>
  h("span", { class: `badge ${severity} ${state ?? ""} ${retrospective ? "late" : ""}` },
    h("span", { role: "img", "aria-label": severity }, SIGNS[severity]), ` ${KINDS[kind] ?? kind}`,
    retrospective && ", found in late data", state === "acknowledged" && " ✓ seen");

export function signalWords({ ok, reasons, bad_leads: bad }) {
  if (!ok && reasons.every((reason) => ["paced", "ventricular_rhythm"].includes(reason))) return `ST not judged: ${spaced(reasons[0])}`;
  if (!ok) return `Not judged: ${reasons.map(spaced).join(", ")}`;
  return bad.length ? `Good, without ${bad.join(", ")}` : "Good";
}

const HIGHEST_ST_RATE_BPM = 150; // above it, the monitor neither learns a baseline nor judges a change
export const TOO_FAST_WORDS = `rate over ${HIGHEST_ST_RATE_BPM} bpm`;
export const isTooFastForSt = ({ heart_rate_bpm: rate, quality }) => rate > HIGHEST_ST_RATE_BPM || quality.reasons.includes("rate_too_high");

export const profileWords = ({ age, sex, lvef }) =>
  [age != null && (age > 120 ? "over 89 years" : `${age} years`), sex, lvef != null && `LVEF ${lvef}%`].filter(Boolean).join(", ");

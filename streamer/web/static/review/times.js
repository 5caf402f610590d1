// Days and typed times. Every time is Unix seconds, and is shown in the browser's zone.

import { clockOf, timeOfDay } from "../words.js";

/** Return the labels for times near `unixS`. */
export const clockNear = (unixS) => clockOf({ origin_unix_s: 0, clock_s: unixS });

export const isoTime = (unixS) => new Date(Math.round(unixS * 1000)).toISOString();

/** Return a time as a `datetime-local` field holds it. */
export const localTime = (unixS) => clockNear(unixS).full(unixS).replace(" ", "T");

/** Return ISO 8601 as Unix seconds, or null. Without a zone, it is in the browser's. */
export function parseTime(text) {
  const ms = /^\d{4}-\d\d-\d\dT/.test(text ?? "") ? Date.parse(text) : NaN;
  return Number.isNaN(ms) ? null : ms / 1000;
}

/** Return the calendar day of a moment. It has 23 or 25 hours when the clocks change. */
export function dayOf(unixS) {
  const midnight = (days) => new Date(unixS * 1000).setHours(24 * days, 0, 0, 0) / 1000;
  return { date: localTime(unixS).slice(0, 10), fromS: midnight(0), toS: midnight(1) };
}

/** Return the moment that "03:12", "3.12.30" or "0312" means on a date, or null if there is none. */
export function typedTime(text, date) {
  const parts = /^([01]?\d|2[0-3])[:.]?([0-5]\d)(?:[:.]([0-5]\d))?$/.exec(text.trim());
  if (!parts) return null;
  const time = `${parts[1].padStart(2, "0")}:${parts[2]}:${parts[3] ?? "00"}`;
  const unixS = parseTime(`${date}T${time}`);
  return timeOfDay(unixS) === time ? unixS : null; // the clocks may skip that hour
}

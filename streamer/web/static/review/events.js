// A day's symptoms, alerts and gaps in words.

import { alertLink } from "../api.js";
import { h, note } from "../dom.js";
import { badge, fixed, lasting, microvolts, signed, timeOfDay } from "../words.js";
import { clockNear } from "./times.js";

export const GAP_NAMES = { no_signal: "No signal", not_judged: "Not judged" };

const LISTED_GAP_S = 60; // shorter gaps are only drawn

const symptomBadge = ({ retrospective }) => badge({ kind: "symptom", severity: "warning", retrospective });
const symptomText = (text) => (text ? h("q", null, h("bdi", null, text)) : "no description was given");
const linkedBadge = (id, mark) => h("a", { href: alertLink(id) }, mark);

/** Return the symptoms and the alerts that reach into a span. */
export function eventsDuring(overview, { fromS, toS }) {
  if (!overview) return null;
  const symptoms = overview.symptoms.filter(({ at_s: atS }) => atS >= fromS && atS <= toS);
  const alerts = overview.alerts.filter((alert) => alert.from_s <= toS && (alert.to_s ?? Infinity) >= fromS);
  return [
    symptoms.map((symptom) => h("span", null, linkedBadge(symptom.id, symptomBadge(symptom)), ` at ${timeOfDay(symptom.at_s)}: `, symptomText(symptom.text))),
    alerts.map((alert) => linkedBadge(alert.id, badge(alert))),
  ];
}

/** Return buttons that go to the windows with the most extreme values. */
export function extremeButtons({ slowest, fastest, largest_st_change: st }, goTo) {
  const button = (extreme, words) => h("button", { type: "button", click: () => goTo(extreme.at_s) }, words);
  return [
    slowest && button(slowest, `Slowest 10 s: ${fixed(slowest.bpm)} bpm`),
    fastest && button(fastest, `Fastest 10 s: ${fixed(fastest.bpm)} bpm`),
    st && button(st, `Largest ST change: ${signed(st.uv)} µV`),
  ];
}

/** Return the list of the symptoms, and then of the alerts and gaps. Each entry's time is a button that goes there. */
export function eventList(overview, goTo) {
  const until = ({ from_s: fromS, to_s: toS, superseded }) => (toS === null ? "Still open. " : `${superseded ? "Got worse" : "Cleared"} after ${lasting(toS - fromS)}. `);
  const symptoms = overview.symptoms.map((symptom) => [symptom.at_s, linkedBadge(symptom.id, symptomBadge(symptom)), symptomText(symptom.text)]);
  const others = [
    ...overview.alerts.map((alert) => [alert.from_s, linkedBadge(alert.id, badge(alert)), [h("span", { class: "when" }, until(alert)), microvolts(alert.message)]]),
    ...overview.gaps.filter((gap) => gap.to_s - gap.from_s >= LISTED_GAP_S).map((gap) =>
      [gap.from_s, h("span", { class: "need check" }, GAP_NAMES[gap.kind]), `For ${lasting(gap.to_s - gap.from_s)}, until ${timeOfDay(gap.to_s)}.`]),
  ].sort((a, b) => a[0] - b[0]);
  const entries = [...symptoms, ...others];
  const dateOf = (atS) => clockNear(atS).full(atS).slice(0, 10);
  const when = (atS) => (dateOf(atS) === dateOf(overview.from_s) ? timeOfDay(atS) : clockNear(atS).full(atS));
  const omitted = Object.entries(overview.omitted).filter(([, count]) => count > 0).map(([name, count]) => `${count} ${name}`);
  return [
    entries.length === 0 ? note("No symptom, no alert, and no gap of a minute or more.") : h("ol", { class: "log" }, entries.map(([atS, mark, words]) =>
      h("li", null, h("button", { type: "button", click: () => goTo(atS) }, when(atS)), mark, h("span", { class: "said" }, words)))),
    omitted.length > 0 && h("p", { class: "overlay" }, `Too many to list: ${omitted.join(" and ")} are left out. The overview of an hour may have them.`),
  ];
}

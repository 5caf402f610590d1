// The rhythm: its name, the label of each beat, and the totals of a patient's stay.

import { facts, note, s } from "./dom.js";
import { NOTHING, fixed, lasting } from "./words.js";

const RHYTHM_NAMES = {
  sinus: "Sinus",
  atrial_fibrillation: "Atrial fibrillation",
  ventricular_tachycardia: "Ventricular tachycardia",
  ventricular_fibrillation: "Ventricular fibrillation",
  asystole: "Asystole",
  paced: "Paced",
  other: "Other",
};

export const BEAT_LEGEND = "Beats: N normal, S supraventricular, V ventricular, Q paced or unknown";

export const rhythmName = (rhythm) => RHYTHM_NAMES[rhythm] ?? NOTHING;

/** Return a beat's letter, beside its mark at `x`. Strips that an earlier version stored have none. */
export const beatLabel = (label, x) => label && s("text", { class: `beat-label ${label}`, x: x + 1.7, y: 3.8 }, label);

export function rhythmTotals({ seconds, unjudged_s: unjudgedS, af_burden: burden, beats, ...events }) {
  if (burden == null) return note("No window's rhythm has been judged yet.");
  const all = Object.values(beats).reduce((sum, count) => sum + count, 0);
  const counted = (count) => `${count} (${fixed((100 * count) / Math.max(1, all), 1)}%)`;
  const times = Object.entries(seconds).sort((a, b) => b[1] - a[1]).map(([name, each]) => `${rhythmName(name)}: ${lasting(each)}.`);
  return [
    facts([
      ["AF burden", `${fixed(100 * burden, 1)}%`],
      ["Beats", String(all)],
      ["Ventricular", counted(beats.V)],
      ["Supraventricular", counted(beats.S)],
      ["Ventricular runs", events.runs ? `${events.runs}, up to ${events.longest_run} beats` : "0"],
      ["Pauses", events.pauses ? `${events.pauses}, up to ${fixed(events.longest_pause_s, 1)} s` : "0"],
    ]),
    note(`${times.join(" ")} Not judged, and not counted: ${lasting(unjudgedS)}. `,
      "A run is 3 or more ventricular beats, and a pause is 3 s or more. Nobody has checked these counts."),
  ];
}

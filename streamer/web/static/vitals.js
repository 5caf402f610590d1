// A device's figures and its need of attention, for the ward and for the patient's page.

import { rhythmName } from "./rhythm.js";
import { NOTHING, fixed, signalWords, signed, spaced } from "./words.js";

export const NEEDS = [
  ["urgent", "▲ Urgent"],
  ["urgent seen", "△ Urgent, seen"],
  ["warning", "◆ Warning"],
  ["technical", "■ Not monitored"],
  ["warning seen", "◇ Warning, seen"],
  ["check", "? Check"],
  ["calm", "No alert"],
  ["idle", "Not in use"],
];

const SHOWN_LAG_S = 10;

/** Return the place in `NEEDS`. */
export function needOf({ alerts, latest }, staleness, unseen) {
  const has = (severity, state) => alerts.some((alert) => alert.severity === severity && (!state || alert.state === state));
  const conditions = [
    has("urgent", "raised"),
    has("urgent"),
    has("warning", "raised"),
    alerts.some(({ severity, kind }) => severity === "technical" && kind !== "low_battery") || (staleness && staleness !== "Not in use"),
    has("warning"),
    has("technical") || unseen || (latest && (latest.positive || (!latest.quality.ok && latest.rhythm !== "paced"))),
    latest,
    true,
  ];
  return conditions.findIndex(Boolean);
}

/** Old figures are never shown in the place of present ones. */
export function vitalsOf({ latest, lag_s: lagS }, staleness) {
  if (staleness) return { rate: NOTHING, rhythm: NOTHING, signal: staleness, st: NOTHING, score: NOTHING };
  const { quality, score, st_lead: lead } = latest;
  const lostPc = Math.round(100 * (1 - (latest.coverage ?? 1)));
  const unscored = quality.ok ? spaced(quality.reasons[0] ?? NOTHING) : NOTHING;
  return {
    rate: fixed(latest.heart_rate_bpm),
    rhythm: rhythmName(latest.rhythm),
    signal: [signalWords(quality), lostPc > 0 && `${lostPc}% lost`, lagS >= SHOWN_LAG_S && `${lagS} s late`].filter(Boolean).join(", "),
    st: lead == null ? (quality.ok ? "learning" : NOTHING) : `${signed(latest.st_change_uv)} in ${lead}`,
    score: score == null ? unscored : `${fixed(score, 2)}${latest.positive ? " positive" : ""}`,
  };
}

export const VITAL_NAMES = { rate: "Rate, bpm", rhythm: "Rhythm", signal: "Signal", st: "ST change, µV", score: "Score" };

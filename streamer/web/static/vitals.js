// A device's figures and its need of attention, for the ward and for the patient's page.

import { hasAlertsOff } from "./care.js";
import { rhythmName } from "./rhythm.js";
import { NOTHING, TOO_FAST_WORDS, fixed, isTooFastForSt, signalWords, signed, spaced } from "./words.js";

export const NEEDS = [
  ["urgent", "▲ Urgent"],
  ["urgent ended", "▲ Ended unseen"],
  ["urgent seen", "△ Urgent, seen"],
  ["warning", "◆ Warning"],
  ["technical", "■ Not monitored"],
  ["warning seen", "◇ Warning, seen"],
  ["off", "⊘ Alerts off"],
  ["check", "? Check"],
  ["calm", "No alert"],
  ["idle", "Not in use"],
];

export const NOT_MONITORED = NEEDS.findIndex(([name]) => name === "technical");

const SHOWN_LAG_S = 10;

export const isUnmonitored = ({ alerts }, staleness) =>
  alerts.some(({ severity, kind }) => severity === "technical" && kind !== "low_battery") || Boolean(staleness && staleness !== "Not in use");

/** Return the place in `NEEDS`. */
export function needOf(row, staleness) {
  const { alerts, latest, unseen } = row;
  const has = (severity, state) => alerts.some((alert) => alert.severity === severity && (!state || alert.state === state));
  const conditions = [
    has("urgent", "raised"),
    unseen && unseen.severity !== "warning",
    has("urgent"),
    has("warning", "raised") || unseen,
    isUnmonitored(row, staleness),
    has("warning"),
    hasAlertsOff(row),
    has("technical") || (latest && (latest.positive || (!latest.quality.ok && latest.rhythm !== "paced"))),
    latest,
    true,
  ];
  return conditions.findIndex(Boolean);
}

function stWords(latest) {
  if (latest.quality.ok && isTooFastForSt(latest)) return `not judged: ${TOO_FAST_WORDS}`;
  return latest.st_lead == null ? (latest.quality.ok ? "learning" : NOTHING) : `${signed(latest.st_change_uv)} in ${latest.st_lead}`;
}

/** Old figures are never shown in the place of present ones. */
export function vitalsOf({ latest, lag_s: lagS }, staleness) {
  if (staleness) return { rate: NOTHING, rhythm: NOTHING, signal: staleness, st: NOTHING, score: NOTHING };
  const { quality, score } = latest;
  const lostPc = Math.round(100 * (1 - (latest.coverage ?? 1)));
  const unscored = quality.ok ? spaced(quality.reasons[0] ?? NOTHING) : NOTHING;
  return {
    rate: fixed(latest.heart_rate_bpm),
    rhythm: rhythmName(latest.rhythm),
    signal: [signalWords(quality), lostPc > 0 && `${lostPc}% lost`, lagS >= SHOWN_LAG_S && `${lagS} s late`].filter(Boolean).join(", "),
    st: stWords(latest),
    score: score == null ? unscored : `${fixed(score, 2)}${latest.positive ? " positive" : ""}`,
  };
}

export const VITAL_NAMES = { rate: "Rate, bpm", rhythm: "Rhythm", signal: "Signal", st: "ST change, µV", score: "Score" };

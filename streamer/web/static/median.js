// Each lead's median beat, over that of the baseline.

import { h, note, own, s } from "./dom.js";
import { MM_PER_S, MM_PER_UV, isAbsent, roomFor, rowsOf, sheet, trace } from "./paper.js";
import { TOO_FAST_WORDS, isTooFastForSt, signed } from "./words.js";

const CELL_MM = 25;
const SKIPPED_S = 0.04;
const LEADS_A_ROW = 6;

export function medianBeats(window, clock) {
  const median = window?.median;
  if (!median) return note("There is no median beat, since this window could not be judged.");
  const { leads, fs_hz: fsHz } = median;
  const now = rowsOf(median.samples, leads);
  const before = median.baseline ? rowsOf(median.baseline, leads) : new Map();
  // The median of what lies near the next beat is a blur.
  const endS = Math.max(median.t_end_s + 0.06, median.r_s + 0.62 * median.rr_s);
  const cut = (row) => row?.subarray(Math.round(SKIPPED_S * fsHz), Math.round(endS * fsHz));
  const x = (seconds) => (seconds - SKIPPED_S) * MM_PER_S;

  const cells = leads.map((lead, number) => {
    const first = number - (number % LEADS_A_ROW);
    const neighbours = leads.slice(first, first + LEADS_A_ROW).flatMap((each) => [cut(now.get(each)), cut(before.get(each))]);
    const { above, below } = roomFor(neighbours, 10, 5);
    const [level, change] = [own(window.result.st_uv, lead), own(window.result.st_change_uv, lead)];
    return h("figure", { class: "median" },
      h("figcaption", null, h("b", null, h("bdi", null, lead)), h("span", null, `ST ${signed(level)}`), change != null && h("span", null, `Δ ${signed(change)}`)),
      sheet(CELL_MM, above + below, { role: "img", "aria-label": `Median beat of ${lead}` },
        s("rect", { class: "st-t", x: x(median.j_s), y: 0, width: Math.max(0, x(median.t_end_s) - x(median.j_s)), height: above + below }),
        s("path", { class: "zero", d: `M0 ${above}H${CELL_MM}` }),
        !isAbsent(before.get(lead)) && trace(cut(before.get(lead)), fsHz, 0, above, { class: "trace baseline" }),
        trace(cut(now.get(lead)), fsHz, 0, above),
        level != null && s("circle", { class: "st-point", cx: x(median.st_s), cy: above - level * MM_PER_UV, r: 0.45 })));
  });
  const ms = (from, to) => Math.round(1000 * (median[to] - median[from]));
  return [
    window.result.quality.warnings.includes("abnormal_baseline") &&
      h("p", { class: "need warning" }, "The baseline itself has an abnormal ST level. Δ shows only the change since then."),
    h("div", { class: leads.length > 3 ? "medians" : "medians few" }, cells),
    note(
      h("span", { class: "key now" }), `The median of ${median.beats} beats. `,
      median.baseline
        ? [h("span", { class: "key before" }), `The baseline, learned by ${clock.full(median.baseline_clock_s)}. `]
        : `There is no baseline yet: ${isTooFastForSt(window.result) ? `none is learned at a ${TOO_FAST_WORDS}` : "it takes a minute of good signal"}. `,
      `Small squares are 40 ms by 100 µV. ST is read at the dot, J + ${ms("j_s", "st_s")} ms, in µV. `,
      median.baseline && "Δ is its change, without what slow drift and posture have added, so it can be less than the gap between the beats. ",
      `QRS ${ms("qrs_onset_s", "j_s")} ms, QT ${ms("qrs_onset_s", "t_end_s")} ms, measured automatically.`),
  ];
}

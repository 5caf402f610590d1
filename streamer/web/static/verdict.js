// Why the model scored as it did, or why it did not.

import { h, note } from "./dom.js";
import { fixed } from "./words.js";

export function verdictOf(window) {
  if (!window) return note("No window has been analysed yet.");
  const { summary, findings, notes } = window.verdict;
  const serial = window.result.serial_score;
  return [
    h("p", null, summary),
    findings.length > 0 && [
      h("ul", { class: "findings" }, findings.map(({ text, share }) =>
        h("li", null, h("span", null, text), h("progress", { value: share, "aria-hidden": "true" }), h("span", null, `${Math.round(100 * share)}%`)))),
      note("Each finding's share of what raised the score above that of a typical negative ECG."),
    ],
    serial != null && h("p", null, `Against this patient's own baseline, the serial ECG network gives ${fixed(serial, 2)}. It learned from simulated injuries.`),
    notes.map((text) => note(text)),
  ];
}

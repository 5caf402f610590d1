// Heart-rate variability: the last five-minute segment, its course, and the day's summary.

import { band, chart, scaleFor, timeAxis } from "./chart.js";
import { h, note } from "./dom.js";
import { fixed, spaced } from "./words.js";

const SEGMENT_S = 300;
const PARAMETERS = [
  ["mean_rr_ms", "Mean RR, ms", 0], ["sdrr_ms", "SDRR, ms", 0], ["rmssd_ms", "RMSSD, ms", 0], ["prr50", "pRR50, share", 3],
  ["lf_ms2", "LF, ms²", 0], ["hf_ms2", "HF, ms²", 0], ["lf_hf", "LF/HF", 2], ["sd1_ms", "SD1, ms", 0], ["sd2_ms", "SD2, ms", 0],
  ["fractal_dimension", "Fractal dimension", 2], ["beta", "Beta", 2],
];

export function variability({ hrv }, clock, width) {
  const { segment, summary, clock_s: times } = hrv;
  if (!segment) return note("The first figures come after five minutes of signal.");
  const columns = [
    ["Last 5 min", segment.parameters],
    ...(summary ? [[`${fixed(summary.hours, 1)} h`, summary.parameters], ["Day", summary.day?.parameters], ["Night", summary.night?.parameters]] : []),
  ].filter(([, values]) => values);
  const axis = times.length > 1 && timeAxis(times[0] - SEGMENT_S, times.at(-1), width, clock);
  const verdict = summary?.classifier;
  return [
    segment.reason && h("p", null, `The last five minutes were left out: ${spaced(segment.reason)}.`),
    columns.length > 0 && h("table", { class: "figures" },
      h("thead", null, h("tr", null, h("td"), columns.map(([title]) => h("th", { scope: "col" }, title)))),
      h("tbody", null, PARAMETERS.map(([key, name, digits]) =>
        h("tr", null, h("th", { scope: "row" }, name), columns.map(([, values]) => h("td", null, fixed(values[key], digits))))))),
    axis && [
      h("h3", null, "SDRR (solid) and RMSSD (dotted), ms"),
      chart("SDRR and RMSSD", axis, scaleFor([...hrv.sdrr_ms, ...hrv.rmssd_ms], 0, 50), 120, (y) =>
        [["main", hrv.sdrr_ms], ["second", hrv.rmssd_ms]].map(([name, values]) => band(name, axis, y, times, values, values, 1.5 * SEGMENT_S))),
    ],
    verdict?.score != null && h("p", null, `Resemblance to ${verdict.target}: ${fixed(verdict.score, 2)}${verdict.experimental ? " (experimental)" : ""}.`),
    note("Ectopic beats are kept in, so these are higher than the usual figures for normal beats alone."),
  ];
}

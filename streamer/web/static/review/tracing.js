// Drawing kept ECG: one page on ECG paper, and the minute around it. Lengths are in millimetres.

import { s } from "../dom.js";
import { grid } from "../paper.js";
import { timeOfDay } from "../words.js";
import { gapsIn } from "./stretch.js";
import { levelled } from "./wander.js";

const LABELS_MM = 10;
const FOOT_MM = 5;
const TALLEST_UV = 4000; // a lead that swings further runs into its neighbour
const FINEST_MM = 0.1;
const CONTEXT_MM = 14;
const INTERVAL_LABEL_PX = 26;

/** Return the room at the left of the paper, for a calibration pulse of 0.2 s. */
export const gutterMm = (mmPerS) => (mmPerS > 25 ? 15 : 10);

/**
 * Return the paper as `element`, whether its wander is taken off, and the `geometry` for calipers.
 * `view` has `fromS`, `toS`, `leads`, `mmPerS`, `mmPerMv`, `pxPerMm` and `isLevelled`.
 */
export function drawPage(stretch, view, symptoms) {
  const { fromS, toS, leads, mmPerS, mmPerMv, pxPerMm } = view;
  const [left, mmPerUv] = [gutterMm(mmPerS), mmPerMv / 1000];
  const x = (atS) => left + (atS - fromS) * mmPerS;
  const parts = leads.map((lead) => partsOf(stretch, lead, fromS, toS, view.isLevelled));
  let bottom = LABELS_MM;
  const zeros = parts.map((own) => {
    const [lowUv, highUv] = rangeOf(own);
    const squares = (uv) => 5 * Math.ceil((Math.min(uv, TALLEST_UV) * mmPerUv + 1) / 5);
    const zero = bottom + Math.max(squares(highUv), mmPerMv + 5);
    bottom = zero + squares(-lowUv);
    return zero;
  });
  const [width, height] = [x(toS), bottom + FOOT_MM];
  const gaps = gapsIn(stretch, fromS, toS);
  const size = { viewBox: `0 0 ${width} ${height}`, width: width * pxPerMm, height: height * pxPerMm };
  const label = `ECG of ${leads.join(", ")} from ${timeOfDay(fromS)} to ${timeOfDay(toS)}`;
  const upright = (name, atS, text, y) => atS >= fromS && atS <= toS && [
    s("path", { class: name, d: `M${x(atS)} ${LABELS_MM}V${bottom}` }),
    s("text", { class: "lead", x: x(atS) + 1, y }, text),
  ];
  const element = s("svg", { class: "page", ...size, role: "img", "aria-label": label },
    grid(width, height),
    gaps.map((gap) => gapMark(x(gap.fromS), x(gap.toS), height)),
    symptoms.map((symptom) => upright("marked", symptom.at_s, "◆ Symptom", LABELS_MM + 4)),
    // Each piece has its own offset taken off, so a step between two of them means nothing.
    stretch.pieces.slice(1).map((piece) => upright("restart", piece.fromS, "New session", bottom - 1)),
    leads.map((lead, row) => [
      s("path", { class: "trace calibration", d: `M1 ${zeros[row]}h1.5v${-mmPerMv}h${0.2 * mmPerS}v${mmPerMv}h1.5` }),
      parts[row].map((part) => s("path", { class: "trace", "data-lead": lead, d: pathOf(part, x, (uv) => zeros[row] - uv * mmPerUv) })),
      s("text", { class: "lead", x: 1, y: zeros[row] - mmPerMv - 1.2 }, lead),
    ]),
    stretch.pieces.map(({ beats }) => labelsOf(beats, view, x, stretch)),
    secondMarks(view, x, bottom));
  return { element, hasCurve: parts.flat().some((part) => part.hasCurve), geometry: { ...view, left, zeros, height, x } };
}

/** Return one lead of the whole stretch, as wide as the page, with the page's span framed. */
export function drawContext(stretch, view) {
  const width = gutterMm(view.mmPerS) + (view.toS - view.fromS) * view.mmPerS;
  const x = (atS) => (width * (atS - stretch.fromS)) / (stretch.toS - stretch.fromS);
  const parts = partsOf(stretch, view.leads[0], stretch.fromS, stretch.toS, true);
  const [lowUv, highUv] = rangeOf(parts).map((uv) => Math.max(-TALLEST_UV, Math.min(TALLEST_UV, uv)));
  const y = (uv) => 1 + ((CONTEXT_MM - 2) * (highUv - uv)) / Math.max(500, highUv - lowUv);
  const size = { viewBox: `0 0 ${width} ${CONTEXT_MM}`, width: width * view.pxPerMm, height: CONTEXT_MM * view.pxPerMm };
  return s("svg", { class: "context", ...size, role: "img", "aria-label": `${view.leads[0]} before and after this page` },
    gapsIn(stretch, stretch.fromS, stretch.toS).map((gap) => gapMark(x(gap.fromS), x(gap.toS), CONTEXT_MM)),
    s("rect", { class: "shown", x: x(view.fromS), width: x(view.toS) - x(view.fromS), height: CONTEXT_MM }),
    parts.map((part) => s("path", { class: "trace", d: pathOf(part, x, y) })));
}

function partsOf({ pieces }, lead, fromS, toS, isLevelled) {
  const reaching = pieces.filter((piece) => piece.rows.has(lead) && piece.toS > fromS && piece.fromS < toS);
  return reaching.map((piece) => levelled(piece, lead, fromS, toS, isLevelled));
}

function rangeOf(parts) {
  let [low, high] = [0, 0];
  for (const { values } of parts) {
    for (const uv of values) {
      if (uv < low) low = uv;
      if (uv > high) high = uv;
    }
  }
  return [low, high];
}

/** The pen lifts at a missing sample. Of samples too close to tell apart, the extremes are drawn. */
function pathOf({ values, fromS, fsHz }, x, y) {
  const [left, stepMm] = [x(fromS), (x(fromS + 1) - x(fromS)) / fsHz];
  const group = Math.max(1, Math.round(FINEST_MM / stepMm));
  let [path, command, i] = ["", "M", 0];
  while (i < values.length) {
    if (Number.isNaN(values[i])) {
      [command, i] = ["M", i + 1];
      continue;
    }
    let [lowest, highest] = [i, i];
    for (const end = Math.min(values.length, i + group); i < end && !Number.isNaN(values[i]); i++) {
      if (values[i] < values[lowest]) lowest = i;
      if (values[i] > values[highest]) highest = i;
    }
    for (const each of new Set([Math.min(lowest, highest), Math.max(lowest, highest)])) {
      path += `${command}${(left + each * stepMm).toFixed(2)} ${y(values[each]).toFixed(2)}`;
      command = "L";
    }
  }
  return path;
}

function gapMark(left, right, height) {
  return [
    s("rect", { class: "gap", x: left, width: right - left, height }),
    right - left > 20 && s("text", { class: "lead", x: (left + right) / 2, y: height / 2 + 1, "text-anchor": "middle" }, "No signal"),
  ];
}

/** Return each beat's letter, and the milliseconds since the beat before it. */
function labelsOf(beats, { fromS, toS, pxPerMm }, x, stretch) {
  const isOnPage = (atS) => atS >= fromS && atS < toS;
  return beats.map(({ atS, label, followsOn }, i) => {
    const beforeS = beats[i - 1]?.atS;
    const middleS = (beforeS + atS) / 2;
    const roomPx = 2 * pxPerMm * (Math.min(x(atS), x(toS)) - x(middleS)); // a number that is cut off would be misread
    const hasInterval = followsOn && isOnPage(middleS) && roomPx >= INTERVAL_LABEL_PX && !gapsIn(stretch, beforeS, atS).length;
    return [
      isOnPage(atS) && s("text", { class: `beat-label ${label}`, x: x(atS), y: 4.4, "text-anchor": "middle" }, label),
      hasInterval && s("text", { class: "interval", x: x(middleS), y: 8.6, "text-anchor": "middle" }, Math.round(1000 * (atS - beforeS))),
    ];
  });
}

function secondMarks({ fromS, toS, mmPerS }, x, top) {
  const everyS = 50 / mmPerS;
  const times = Array.from({ length: Math.ceil((toS - fromS) / everyS) }, (_, i) => fromS + i * everyS);
  return times.filter((atS) => x(toS) - x(atS) > 20).map((atS) => [
    s("path", { class: "tick", d: `M${x(atS)} ${top + 1}v4` }),
    s("text", { x: x(atS) + 0.8, y: top + 4 }, timeOfDay(atS)),
  ]);
}

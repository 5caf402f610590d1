// The scores of the papers' own classifiers, which only some windows have.

import { h, note } from "./dom.js";
import { fixed } from "./words.js";

export const PAPER_GAP_S = 45; // they come every 30 s, so a longer break is a gap

/** Return the times at which a model has a score, and its lowest and highest scores then. */
export function paperSeries(name, times, low, high) {
  const kept = (values) => values.filter((_, i) => low.paper_scores[name][i] != null);
  return [kept(times), kept(low.paper_scores[name]), kept(high.paper_scores[name])];
}

/** Return the latest scores in words, unless they are out of date. */
export function paperScores({ trend: { recent }, clock_s: nowS }) {
  const latest = Object.keys(recent.paper_scores).flatMap((name) => {
    const [times, scores] = paperSeries(name, recent.clock_s, recent, recent);
    return times.at(-1) > nowS - PAPER_GAP_S ? [`${name} ${fixed(scores.at(-1), 2)}`] : [];
  });
  return (
    latest.length > 0 && [
      h("p", { class: "papers" }, `The papers' classifiers give: ${latest.join(", ")}.`),
      note("They count 0.5 or more as positive. They are less accurate, and raise no alert."),
    ]
  );
}

// The report: it adds the figures to each recording's section, from the data that the file holds.

import { fill, h, note, panel } from "./dom.js";
import { exhibitOf } from "./exhibit.js";
import { variability } from "./hrv.js";
import { trendsPanel } from "./trends.js";
import { badge, clockOf, microvolts } from "./words.js";

async function inflate(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
}

function drawRecording(element, { course, threshold, examples, exhibits, utc_offset_min: offsetMin }) {
  const clock = clockOf(course, offsetMin ?? 0);
  const [trends, hrv] = [course.trend.long.clock_s.length > 1 && trendsPanel(), h("div")];
  const part = (id, heading, ...children) => h("section", { class: "part", id }, h("h2", null, heading), children);
  fill(element.parentElement.querySelector(".course"), trends?.element, course.hrv.segment && panel("hrv", "Heart-rate variability", hrv));
  fill(element,
    examples.map(({ title, picture }) => part(null, title, exhibitOf(picture, clock))),
    exhibits.map(({ anchor, exhibit }) => part(anchor, [badge(exhibit.alert), ` from ${clock.full(exhibit.onset_clock_s)}`],
      h("p", null, microvolts(exhibit.alert.message)), exhibitOf(exhibit, clock))));
  if (trends) trends.show(course, clock, threshold, true);
  if (course.hrv.segment) fill(hrv, variability(course, clock, hrv.clientWidth));
}

for (const element of document.querySelectorAll("[data-views]")) {
  fill(element, note("Drawing…"));
  drawRecording(element, await inflate(element.dataset.views));
}
document.body.dataset.drawn = "";

// The live ECG. Windows arrive a hop apart, and the paper runs on at 25 mm/s in between.

import { fill, h, note, panel } from "./dom.js";
import { WINDOW_S, drawStrips, fewLeads, leadChoice, roomsFor, scroller, stripFigures, stripLegend } from "./strip.js";

const SPAN_S = 30;
const SLACK_S = 1.2; // for the jitter of arrivals
const SPARE_MM = 15;

// The rolling paper is three pages wide, so a print gets a strip of its own in its place.
const tellLiveEcg = (name) => document.querySelector("section.live")?.dispatchEvent(new Event(name));
for (const name of ["beforeprint", "afterprint"]) addEventListener(name, () => tellLiveEcg(name));
matchMedia("print").addEventListener("change", ({ matches }) => tellLiveEcg(matches ? "beforeprint" : "afterprint"));

export function liveEcg() {
  const [frame, rolling, leadTools, warning] = [h("div", { class: "ecg" }), scroller("Live ECG"), h("span"), h("p", { class: "overlay", role: "status" })];
  const [legend, printed] = [h("div"), h("div", { class: "printed" })];
  const freeze = h("button", { type: "button", "aria-pressed": "false", click: () => setFrozen(!isFrozen) }, "Freeze");
  const element = panel("live", "ECG", h("div", { class: "tools" }, leadTools, freeze), warning, frame, printed, legend);
  let [newest, rooms, wanted, clock, shownLeads] = [[], [], [], null, ""];
  let [isAll, isFrozen, staleWords, behindS, lastTick] = [false, false, null, 0, null];
  let drawn = null;

  element.addEventListener("beforeprint", () => printed.firstChild || drawPrinted());
  element.addEventListener("afterprint", () => fill(printed));

  /** Print the newest window, or if the paper is frozen, the one that ends nearest to its right edge. */
  function drawPrinted() {
    if (!drawn) return fill(printed, note("No window has been analysed yet."));
    const hidden = isFrozen && rolling.scrollWidth ? 1 - (rolling.scrollLeft + rolling.clientWidth) / rolling.scrollWidth : 0;
    const offS = (strip) => Math.abs(drawn.strips.at(-1).clock_s - hidden * SPAN_S - strip.clock_s);
    const strip = drawn.strips.reduce((best, each) => (offS(each) < offS(best) ? each : best));
    fill(printed, stripFigures("From", strip, drawn.leads, roomsFor([strip], drawn.leads), clock));
  }

  function setFrozen(value) {
    isFrozen = value;
    freeze.setAttribute("aria-pressed", String(value));
    behindS = 0;
    if (!value) draw();
    warn();
  }

  function warn() {
    const words = staleWords ?? (isFrozen ? "Frozen: this is not the present ECG" : "");
    if (warning.textContent !== words) warning.textContent = words;
    element.classList.toggle("stale", Boolean(staleWords));
  }

  function chooseLeads(value) {
    isAll = value;
    const left = rolling.scrollLeft;
    draw(isFrozen && drawn ? drawn.strips : newest);
    if (isFrozen) rolling.scrollLeft = left;
  }

  function draw(strips = newest) {
    drawn = null;
    if (!strips.length) return fill(frame, note("No window has been analysed yet. The first needs 12 s of signal."));
    const { leads: every, quality } = strips.at(-1);
    const leads = isAll ? every : fewLeads(every, wanted, quality.bad_leads);
    const held = JSON.stringify(leads) === shownLeads ? rooms : [];
    // Rows keep their height while they fit, so that the trace does not jump.
    const steady = (need, had) => (need <= had && had - need < SPARE_MM ? had : need);
    rooms = roomsFor(strips, leads).map(({ above, below }, i) => ({ above: steady(above, held[i]?.above), below: steady(below, held[i]?.below) }));
    shownLeads = JSON.stringify(leads);
    const { gutter, paper } = drawStrips(strips, leads, rooms, clock, SPAN_S);
    drawn = { strips, leads };
    if (printed.firstChild) drawPrinted();
    fill(rolling, paper);
    if (rolling.isConnected) frame.firstChild.replaceWith(gutter);
    else fill(frame, gutter, rolling);
    roll();
  }

  function roll() {
    rolling.scrollLeft = rolling.scrollWidth * (1 - behindS / SPAN_S) - rolling.clientWidth;
  }

  function tick(now) {
    behindS = Math.max(0, behindS - (now - (lastTick ?? now)) / 1000);
    lastTick = behindS && !isFrozen && element.isConnected ? now : null;
    if (!isFrozen) roll();
    if (lastTick !== null) requestAnimationFrame(tick);
  }

  return {
    element,
    setStale(words) {
      staleWords = words;
      warn();
    },
    /** `leads` are those of most interest. With `atOnce`, the newest signal does not wait its turn. */
    add(strip, timeline, hopS, leads, atOnce) {
      const last = newest.at(-1);
      if (strip && strip.clock_s === last?.clock_s) return;
      if (strip && strip.leads.length !== last?.leads.length) {
        isAll = false;
        fill(leadTools, leadChoice(strip.leads.length, chooseLeads));
      }
      const isStill = atOnce || !last || matchMedia("(prefers-reduced-motion: reduce)").matches;
      behindS = isStill || !strip ? 0 : Math.max(0, Math.min(behindS + strip.clock_s - last.clock_s, hopS + SLACK_S));
      const isRecent = (old) => old.clock_s < strip.clock_s && old.clock_s > strip.clock_s - SPAN_S + WINDOW_S / 2;
      newest = strip ? [...newest.filter(isRecent), strip] : [];
      [clock, wanted] = [timeline, leads];
      fill(legend, strip && stripLegend(`It is drawn once analysed, about ${hopS + 3} s late. Times: ${clock.name}.`));
      if (isFrozen) return;
      draw();
      if (lastTick === null) requestAnimationFrame(tick);
    },
  };
}

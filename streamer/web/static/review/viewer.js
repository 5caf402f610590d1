// The ECG of one moment of a stay, with paging, gain, speed, the choice of leads, and calipers.

import { choice, fill, h, note, panel, refill } from "../dom.js";
import { BEAT_LEGEND, rhythmName } from "../rhythm.js";
import { fewLeads, tellingLeads } from "../strip.js";
import { fixed, signalWords, signed, timeOfDay } from "../words.js";
import { makeCalipers } from "./calipers.js";
import { eventsDuring } from "./events.js";
import { gapsIn, loadStretch, nearestResult } from "./stretch.js";
import { clockNear } from "./times.js";
import { drawContext, drawPage, gutterMm } from "./tracing.js";

const STRETCH_S = 60;
const STRETCH_MARGIN_S = 2; // the wander at a page's edge depends on the beats beyond it
const SETTLE_MS = 60; // a key that is held down asks for no ECG until it rests
const [PX_PER_MM, PHONE_PX_PER_MM, PHONE_PX] = [96 / 25.4, 2.4, 600];

/** `goTo` is given the moment that the user has paged to. `onSpan` is told what the paper spans. */
export function ecgViewer(routes, wearer, goTo, onSpan) {
  const settings = { mmPerS: 25, mmPerMv: 10, isLevelled: true };
  let [atS, day, stretch, loading, view] = [null, null, null, null, null];
  let [usualLeads, chosenLeads, drawnWidth] = [null, null, null];
  const [caption, happening, leadTools, paper, context, legend] = ["caption", "happening", "tools leads", null, null, null].map((name) => h("div", { class: name }));
  const surface = h("div", { class: "surface", tabindex: 0, role: "group", "aria-label": "ECG. The left and right arrow keys turn the page." }, paper);
  const calipers = makeCalipers(surface);
  surface.append(calipers.layer);
  const step = (text, pages) => h("button", { type: "button", click: () => turn(pages * (view.toS - view.fromS)) }, text);
  const setting = (label, key, options) => {
    const change = (event) => {
      settings[key] = options[event.target.selectedIndex][0];
      draw();
    };
    return h("label", { class: "setting" }, `${label} `, h("select", { change }, options.map(([value, text]) => h("option", { selected: value === settings[key] }, text))));
  };
  const element = panel("viewer", "ECG",
    h("div", { class: "tools" },
      setting("Gain", "mmPerMv", [5, 10, 20].map((gain) => [gain, `${gain} mm/mV`])),
      setting("Speed", "mmPerS", [12.5, 25, 50].map((speed) => [speed, `${speed} mm/s`])),
      choice("Wander", [[true, "Wander removed"], [false, "Wander kept"]], true, (value) => {
        settings.isLevelled = value;
        draw();
      })),
    leadTools,
    h("div", { class: "paging" }, h("div", { class: "tools" }, step("← Earlier", -1), step("Later →", 1), calipers.button, calipers.readout), caption),
    h("div", { class: "ecg-page" }, surface, context), happening, legend);
  new ResizeObserver(() => atS !== null && surface.clientWidth !== drawnWidth && requestAnimationFrame(draw)).observe(surface);

  context.addEventListener("click", (event) => {
    const box = context.firstChild?.getBoundingClientRect();
    if (box) turn(Math.round(stretch.fromS + ((stretch.toS - stretch.fromS) * (event.clientX - box.left)) / box.width - atS));
  });

  function turn(seconds) {
    goTo(atS + seconds, { isPaging: true });
  }

  /** The page holds as many whole seconds as fit, with the chosen moment in its middle. */
  function layOut() {
    drawnWidth = surface.clientWidth;
    const pxPerMm = drawnWidth < PHONE_PX ? PHONE_PX_PER_MM : PX_PER_MM;
    const lengthS = Math.max(1, Math.floor((drawnWidth / pxPerMm - gutterMm(settings.mmPerS)) / settings.mmPerS));
    const fromS = Math.round(atS - lengthS / 2);
    view = { ...settings, pxPerMm, fromS, toS: fromS + lengthS };
    element.classList.toggle("small", pxPerMm === PHONE_PX_PER_MM);
    onSpan(view);
  }

  const holdsPage = (span) => span && span.fromS <= view.fromS - STRETCH_MARGIN_S && span.toS >= view.toS + STRETCH_MARGIN_S;

  async function load() {
    loading?.abort();
    const [fromS, toS] = [-1, 1].map((side) => Math.round(atS) + (side * STRETCH_S) / 2);
    const mine = Object.assign(new AbortController(), { fromS, toS });
    [loading, stretch] = [mine, null];
    showBlank("Loading…");
    await new Promise((resolve) => setTimeout(resolve, SETTLE_MS));
    const outcome = await loadStretch(routes, fromS, toS, mine.signal).catch((failure) => ({ failure }));
    if (loading !== mine) return;
    loading = null;
    if (outcome.failure) return showBlank(`The ECG cannot be read: ${outcome.failure.message}. `, h("button", { type: "button", click: load }, "Try again"));
    stretch = outcome;
    draw();
  }

  /** Nothing of an earlier moment stays in view. The paper keeps its height, so the page does not jump. */
  function showBlank(...words) {
    const blank = h("div", { class: "blank", role: "status" }, h("p", null, words));
    blank.style.height = `${Math.max(paper.offsetHeight + context.offsetHeight, 200)}px`;
    fill(paper, blank);
    fill(context);
    fill(caption, heading());
    fill(happening, eventsDuring(day, view));
    calipers.setPaper(null);
  }

  function heading() {
    return [h("b", null, `${clockNear(atS).full(view.fromS)} to ${timeOfDay(view.toS)}`), " ", wearer()];
  }

  function draw() {
    if (!element.isConnected) return;
    layOut();
    if (!holdsPage(stretch)) return holdsPage(loading) ? showBlank("Loading…") : load();
    if (!stretch.pieces.length) return showBlank("No ECG is kept for this time.");
    const onPage = stretch.pieces.filter(({ arrived }) => arrived.some(({ fromS, toS }) => toS > view.fromS && fromS < view.toS));
    const every = [...new Set((onPage.length ? onPage : stretch.pieces).flatMap(({ rows }) => [...rows.keys()]))];
    const nearest = nearestResult(stretch.results, atS);
    const result = nearest && nearest.originS + nearest.start_s <= atS && atS <= nearest.originS + nearest.end_s ? nearest : null;
    if (!usualLeads?.every((lead) => every.includes(lead))) usualLeads = fewLeads(every, tellingLeads(result), result?.quality.bad_leads);
    const chosen = every.filter((lead) => chosenLeads?.includes(lead));
    view.leads = chosen.length ? chosen : usualLeads;
    const page = drawPage(stretch, view, day?.symptoms ?? []);
    fill(paper, page.element);
    fill(context, drawContext(stretch, view));
    fill(caption, heading(), h("span", { class: "findings-now" }, onPage.length ? resultWords(result) : "No signal."));
    fill(happening, eventsDuring(day, view));
    fill(legend, legendOf(view, page.hasCurve, clockNear(atS).name));
    refill(leadTools, [every, view.leads], () => every.length > 1 && leadButtons(every, view.leads, choose));
    calipers.setPaper(page.geometry, stretch.pieces.flatMap(({ beats }) => beats.map((beat) => beat.atS)));
  }

  function choose(leads) {
    chosenLeads = leads;
    draw();
  }

  return {
    element,
    /** While paging, the leads stay the same. After a jump, they are those that show most there. */
    show(newAtS, isPaging) {
      atS = newAtS;
      layOut();
      if (!isPaging) usualLeads = null;
      // Signal may have arrived for a gap since the stretch was read.
      if (stretch && (!isPaging || gapsIn(stretch, view.fromS, view.toS).length)) stretch = null;
      draw();
    },
    /** Take the day's overview for its alerts and symptoms, or null while there is none. */
    setDay(overview) {
      day = overview;
      if (stretch) draw();
    },
    /** Turn the page for an arrow key, or move by one second with Shift. */
    press(event) {
      const side = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (!side || event.defaultPrevented || event.altKey || event.ctrlKey || event.metaKey || event.target.matches("input, select")) return;
      event.preventDefault();
      turn(side * (event.shiftKey ? 1 : view.toS - view.fromS));
    },
    focus() {
      element.scrollIntoView({ block: element.offsetHeight > innerHeight - 120 ? "start" : "nearest" });
      surface.focus({ preventScroll: true });
    },
  };
}

function leadButtons(every, shown, choose) {
  const button = (key, text, isPressed, leads) =>
    h("button", { type: "button", "data-key": key, "aria-pressed": String(isPressed), click: () => choose(leads) }, text);
  const isAll = shown.length === every.length;
  const toggled = (lead) => (shown.includes(lead) ? shown.filter((other) => other !== lead) : [...shown, lead]);
  return [
    h("span", null, "Leads\u00a0"),
    every.map((lead) => button(`lead ${lead}`, lead, shown.includes(lead), toggled(lead))),
    every.length > 3 && button("all", `All ${every.length}`, isAll, isAll ? null : every),
  ];
}

function resultWords(result) {
  if (!result) return "Not analysed, so the beats have no labels.";
  const [change] = Object.entries(result.st_change_uv).sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]));
  const words = [
    result.rhythm && rhythmName(result.rhythm).replace(/^Other$/, "Other rhythm"),
    result.heart_rate_bpm && `${fixed(result.heart_rate_bpm)} bpm`,
    change && `ST change ${signed(change[1])} µV in ${change[0]}`,
  ].filter(Boolean);
  const signal = signalWords(result.quality);
  return [words.length > 0 && `${words.join(", ")}. `, signal !== "Good" && `${signal.replace(/^Good/, "Judged")}.`];
}

function legendOf({ mmPerS, mmPerMv, leads, isLevelled }, hasCurve, zone) {
  const offsetOnly = `Only each lead's offset is taken off${isLevelled ? ", because no beat here has a measured PR segment" : ""}.`;
  return note(
    `${mmPerS} mm/s, ${mmPerMv} mm/mV: a large square is ${5 / mmPerS} s and ${5 / mmPerMv} mV. The signal is not filtered. `,
    hasCurve ? "Offset and wander are taken off by a curve through the PR segments, which keeps the ST level." : offsetOnly,
    ` ${BEAT_LEGEND}; between them, the interval in ms. Nobody has checked them. Drag over the paper to measure. `,
    `Below the paper is a minute of ${leads[0]}, not to scale. Times: ${zone}.`);
}

// The overview of a day or of an hour: rows on one time axis. A click on any of them opens that ECG.

import { MARGIN, band, chart, scaleFor, timeAxis } from "../chart.js";
import { fill, h, note, s } from "../dom.js";
import { rhythmName } from "../rhythm.js";
import { KINDS, SIGNS, fixed, lasting, signed, timeOfDay, worstFirst } from "../words.js";
import { GAP_NAMES } from "./events.js";
import { clockNear } from "./times.js";

const LANE_PX = 22;
const NARROWEST_PX = 3;
const ROUNDED_ENDS_S = 1; // the service rounds the ends of the kept ECG outwards, which is no gap
const SNAP_PX = 12; // a click this near to a mark goes to the mark

/** `goTo` is given the moment that was clicked. */
export function overviewChart(goTo) {
  let [overview, axis, atS, drawnWidth] = [null, null, null, null];
  const [rows, ruler] = [h("div"), h("div")];
  const readout = h("p", { class: "readout screen" });
  const element = h("div", { class: "day" }, h("div", { class: "row" }, h("div"), ruler), rows, readout);
  new ResizeObserver(() => overview && ruler.clientWidth !== drawnWidth && requestAnimationFrame(draw)).observe(ruler);

  const pointedS = (event) => Math.max(axis.fromS, Math.min(axis.toS, axis.secondsAt(event.clientX - ruler.getBoundingClientRect().left)));

  /** `target` turns the moment that was pointed at into the one to open. */
  function row(name, title, figure, target = (pointed) => pointed) {
    figure.append(s("path", { class: "here" }));
    const pointermove = (event) => {
      readout.textContent = stepWords(overview, target(pointedS(event)));
    };
    return h("div", { class: "row", "data-row": name }, h("div", { class: "name" }, title),
      h("div", { class: "figure", click: (event) => goTo(target(pointedS(event))), pointermove }, figure));
  }

  /** A click on a long mark opens that moment. On a short one, or near one, it opens the mark's `atS`. */
  function lane(name, title, marks, drawMark) {
    const figure = s("svg", { class: "chart", viewBox: `0 0 ${axis.width} ${LANE_PX}`, role: "img", "aria-label": title.join("") },
      s("rect", { class: "track", x: MARGIN, y: 3, width: axis.x(axis.toS) - MARGIN, height: LANE_PX - 6 }), marks.map(drawMark));
    return row(name, title, figure, (pointed) => {
      const awayPx = (mark) => Math.max(0, axis.x(mark.fromS) - axis.x(pointed), axis.x(pointed) - axis.x(mark.toS));
      const mark = marks.reduce((best, each) => (awayPx(each) < awayPx(best) ? each : best), marks[0]);
      if (!mark || awayPx(mark) > SNAP_PX) return pointed;
      return awayPx(mark) === 0 && axis.x(mark.toS) - axis.x(mark.fromS) > SNAP_PX ? pointed : Math.max(axis.fromS, mark.atS);
    });
  }

  function bar(name, { fromS, toS, share = 1 }) {
    const [width, height] = [Math.max(NARROWEST_PX, axis.x(toS) - axis.x(fromS)), (LANE_PX - 6) * Math.max(share, 0.35)];
    return s("rect", { class: name, x: Math.min(axis.x(fromS), axis.x(axis.toS) - width), y: LANE_PX - 3 - height, width, height });
  }

  function timeLane(use, name, style) {
    const total = h("span", { class: "when" }, ` ${lasting(overview.total_s[use] ?? 0)}`);
    return lane(use, [name, total], stepMarks(overview, use), (mark) => bar(style, mark));
  }

  function alertLane(kind) {
    const alerts = worstFirst(overview.alerts.filter((alert) => alert.kind === kind)).reverse(); // the worst is drawn on top
    const marks = alerts.map((alert) => ({ fromS: alert.from_s, toS: alert.to_s ?? axis.toS, atS: alert.from_s, severity: alert.severity }));
    const episodes = alerts.filter((alert) => !alert.superseded);
    const late = episodes.filter((alert) => alert.retrospective).length;
    const title = [`${SIGNS[alerts.at(-1).severity]} ${KINDS[kind] ?? kind}`, h("span", { class: "when" }, ` ${episodes.length}${late ? `, ${late} in late data` : ""}`)];
    return lane(`alert ${kind}`, title, marks, (mark) => bar(`bar ${mark.severity}`, mark));
  }

  function symptomLane() {
    const marks = overview.symptoms.map(({ at_s: markedS }) => ({ fromS: markedS, toS: markedS, atS: markedS }));
    const title = ["◆ Symptoms", h("span", { class: "when" }, ` ${marks.length}`)];
    return lane("symptoms", title, marks, (mark) => s("path", { class: "symptom", d: `M${axis.x(mark.atS)} 2l7 9l-7 9l-7 -9z` }));
  }

  function draw() {
    if (!overview || !element.isConnected) return;
    drawnWidth = ruler.clientWidth;
    axis = timeAxis(overview.from_s, overview.to_s, drawnWidth, clockNear(overview.from_s));
    const { rate_bpm: rate, step_s: stepS } = overview;
    const times = rate.low.map((_, step) => overview.from_s + (step + 0.5) * stepS);
    const line = (name, y, low, high) => band(name, axis, y, times, low, high, 1.5 * stepS);
    const [lowest, highest] = stEnvelope(overview);
    const lead = overview.largest_st_change?.lead;
    const st = Object.hasOwn(overview.st_change_uv, lead) && overview.st_change_uv[lead];
    const kinds = new Set(worstFirst(overview.alerts).map((alert) => alert.kind));
    const rhythms = Object.keys(overview.total_s).filter((use) => !Object.hasOwn(GAP_NAMES, use)).sort((a, b) => overview.total_s[b] - overview.total_s[a]);
    const hint = (text) => h("span", { class: "when hint" }, ` ${text}`);
    const group = (title, lanes) => lanes.length > 0 && [h("h3", null, title), lanes];
    fill(rows,
      row("rate", ["Rate, bpm", hint(`mean and range in each ${lasting(stepS)}`)],
        chart("Heart rate", axis, scaleFor([...rate.low, ...rate.high], 60, 100), 120, (y) => [line("others", y, rate.low, rate.high), line("main", y, rate.mean, rate.mean)])),
      row("st", ["ST change, µV", hint(st ? `${lead}; pale: all leads` : "not measured")],
        chart("ST change", axis, scaleFor([...lowest, ...highest], -100, 100), 120, (y) => st && [line("others", y, lowest, highest), line("main", y, st.low, st.high)])),
      group("Rhythm", rhythms.map((rhythm) => timeLane(rhythm, rhythmName(rhythm), `rhythm-bar ${rhythm}`))),
      group("Symptoms and alerts", [symptomLane(), ...[...kinds].map(alertLane)]),
      group("Gaps", Object.entries(GAP_NAMES).map(([use, name]) => timeLane(use, name, "gap-bar"))));
    mark();
  }

  function mark() {
    if (!overview || !axis) return;
    const isInside = atS >= axis.fromS && atS <= axis.toS;
    for (const line of rows.querySelectorAll(".here")) line.setAttribute("d", isInside ? `M${axis.x(atS)} 0V${line.ownerSVGElement.viewBox.baseVal.height}` : "");
    readout.textContent = "Click a row to open the ECG at that time. The upright line is the ECG on show.";
  }

  return {
    element,
    show(newOverview) {
      overview = newOverview;
      draw();
    },
    /** Show words in the place of the rows. They keep their height, so the ECG below does not jump. */
    say(...words) {
      const blank = h("div", { class: "blank", role: "status" }, note(words));
      blank.style.height = `${Math.max(rows.offsetHeight, 200)}px`;
      overview = null;
      fill(rows, blank);
      readout.textContent = "";
    },
    setMoment(newAtS) {
      atS = newAtS;
      mark();
    },
  };
}

/** Return a mark for each step with some time in a rhythm or a gap. Whole steps in a row are one mark. */
function stepMarks({ seconds, from_s: startS, to_s: endS, step_s: stepS }, use) {
  const marks = [];
  (seconds[use] ?? []).forEach((usedS, step) => {
    const [fromS, toS] = [startS + step * stepS, Math.min(endS, startS + (step + 1) * stepS)];
    const [share, last] = [Math.min(1, Math.round((20 * usedS) / (toS - fromS)) / 20), marks.at(-1)];
    if (share === 1 && last?.share === 1 && last.endStep === step) Object.assign(last, { toS, endStep: step + 1 });
    else if (usedS > (use === "no_signal" ? ROUNDED_ENDS_S : 0)) marks.push({ fromS, toS, share, atS: (fromS + toS) / 2, endStep: step + 1 });
  });
  return marks;
}

/** Return the lowest and the highest ST change of any lead, for each step. */
function stEnvelope({ st_change_uv: leads, rate_bpm: rate }) {
  const across = (side, pick) => rate.low.map((_, step) => {
    const values = Object.values(leads).map((lead) => lead[side][step]).filter((uv) => uv !== null);
    return values.length ? pick(...values) : null;
  });
  return [across("low", Math.min), across("high", Math.max)];
}

function stepWords({ from_s: fromS, step_s: stepS, rate_bpm: rate, st_change_uv: leads, seconds }, atS) {
  const step = Math.min(rate.low.length - 1, Math.floor((atS - fromS) / stepS));
  const changes = Object.entries(leads).flatMap(([lead, { low, high }]) => [[lead, low[step]], [lead, high[step]]]).filter(([, uv]) => uv !== null);
  const [largest] = changes.sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]));
  const words = [
    rate.low[step] !== null && `${[...new Set([rate.low[step], rate.high[step]])].map((bpm) => fixed(bpm)).join(" to ")} bpm`,
    largest && `ST change ${signed(largest[1])} µV in ${largest[0]}`,
    ...Object.keys(seconds).filter((use) => seconds[use][step] > 0).map((use) => (GAP_NAMES[use] ?? rhythmName(use)).toLowerCase()),
  ];
  return `${timeOfDay(atS)}: ${words.filter(Boolean).join(", ")}`;
}

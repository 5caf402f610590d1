// ST change, score and heart rate over time, with the episodes shaded.

import { band, chart, scaleFor, timeAxis } from "./chart.js";
import { choice, fill, h, note, own, panel, refill, s } from "./dom.js";
import { PAPER_GAP_S, paperSeries } from "./papers.js";
import { KINDS, SIGNS, fixed, lasting, signed } from "./words.js";

const RECENT_S = 1800;
const LEAST_SPAN_S = 60;
const LONGEST_HOP_S = 10.5;
const LANE = 20;
const SILENCE_STEP_S = 2;

export function trendsPanel() {
  let [view, clock, threshold, isLong, pickedLead, drawnWidth, data, axis, cursor] = [];
  let silentS = 0;
  const [spans, leads, charts, legend] = [h("span"), h("span"), h("div"), h("div")];
  const readout = h("p", { class: "readout screen", "aria-live": "polite" });
  const plot = h("div", {
    class: "plot", tabindex: 0, role: "group", "aria-label": "Trends. The arrow keys read their values.",
    pointermove: (event) => data && read(nearest(axis.secondsAt(event.clientX - plot.getBoundingClientRect().left))),
    keydown: (event) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (!step || !data) return;
      event.preventDefault();
      read(Math.max(0, Math.min(data.times.length - 1, nearest(cursor ?? axis.toS) + step)));
    },
  }, charts);
  const element = panel("trends", "Trends", h("div", { class: "tools" }, spans, leads), readout, plot, legend);
  new ResizeObserver(() => view && plot.clientWidth !== drawnWidth && requestAnimationFrame(draw)).observe(plot);

  const nearest = (seconds) => data.times.reduce((best, at, i) => (Math.abs(at - seconds) < Math.abs(data.times[best] - seconds) ? i : best), 0);

  function read(i) {
    cursor = data.times[i];
    const range = (pick, write) => [...new Set([data.low, data.high].map((each) => write(pick(each)?.[i])))].join(" to ");
    readout.textContent = `${clock.at(cursor)}: ST change ${data.lead ?? ""} ${range((each) => own(each.st_change_uv, data.lead), signed)} µV, ` +
      `score ${range((each) => each.score, (value) => fixed(value, 2))}, ${range((each) => each.heart_rate_bpm, fixed)} bpm`;
    for (const line of charts.querySelectorAll(".cursor")) line.setAttribute("d", `M${axis.x(cursor)} 0V${line.dataset.bottom}`);
  }

  function draw() {
    drawnWidth = plot.clientWidth;
    data = select(view.trend, isLong, pickedLead);
    if (!data) return fill(charts, note("No window has been analysed yet."));
    const { times, low, high, gapS, lead } = data;
    const names = Object.keys(low.st_change_uv);
    refill(leads, names, () => names.length > 1 && h("label", null, "ST lead ",
      h("select", { change: (event) => ((pickedLead = names[event.target.selectedIndex - 1]), draw()) },
        h("option", null, "largest change"), names.map((name) => h("option", { selected: name === pickedLead }, name)))));
    const silentFromS = silentS && view.episodes.findLast((each) => each.kind === "device_silent" && each.to_s == null)?.from_s;
    axis = timeAxis(Math.min(Math.max(0, times[0] - gapS), view.clock_s - LEAST_SPAN_S), Math.max(view.clock_s, silentFromS || 0) + silentS, drawnWidth || 960, clock);
    const episodes = view.episodes.filter((each) => (each.to_s ?? Infinity) > axis.fromS);
    const resets = view.baseline_resets_s.filter((at) => at >= axis.fromS);
    const papers = Object.keys(low.paper_scores).map((name) => [name, paperSeries(name, times, low, high)]).filter(([, [at]]) => at.length);
    const across = (columns, pick) => times.map((_, i) => {
      const values = Object.values(columns.st_change_uv).map((column) => column[i]).filter((value) => value != null);
      return values.length ? pick(...values) : null;
    });
    const [lowest, highest] = [across(low, Math.min), across(high, Math.max)];
    const one = (title, kinds, ticks, height, marks) => [
      h("h3", null, title),
      chart(title, axis, ticks, height, (y, top, bottom) => [
        episodes.filter((each) => kinds.includes(each.kind) || each.severity === "technical").map((each) => stretch(each, axis, "shade", top, bottom - top)),
        marks((name, from, to) => band(name, axis, y, times, from, to, gapS), y),
        kinds.includes("st_episode") && resets.map((at) => s("path", { class: "reset", d: `M${axis.x(at)} ${top}V${bottom}` }, s("title", null, `Baseline reset at ${clock.at(at)}`))),
        s("path", { class: "cursor", "data-bottom": bottom }),
      ]),
    ];
    const hasScore = high.score.some((value) => value != null);
    fill(charts,
      lanes(episodes, axis, clock, silentS),
      !lead ? h("h3", null, "ST change: unknown, for want of a baseline") : one(`ST change in ${lead}, µV`, ["st_episode", "st_elevation"], scaleFor([...lowest, ...highest], -100, 100), 150,
        (line) => [line("others", lowest, highest), line("main", low.st_change_uv[lead], high.st_change_uv[lead])]),
      !hasScore ? h("h3", null, "Score: no window was scored") : one("Score", ["ischemia_pattern"], [0, 0.5, 1], 100,
        (line, y) => [threshold != null && s("path", { class: "threshold", d: `M${axis.x(axis.fromS)} ${y(threshold)}H${axis.x(axis.toS)}` }), line("main", low.score, high.score),
          papers.map(([name, series]) => band(`paper ${name}`, axis, y, ...series, Math.max(gapS, PAPER_GAP_S)))]),
      one("Heart rate, bpm", ["no_beats", "extreme_rate", "pause", "atrial_fibrillation", "ventricular_tachycardia", "ventricular_fibrillation"], scaleFor([...low.heart_rate_bpm, ...high.heart_rate_bpm], 60, 100), 120,
        (line) => line("main", low.heart_rate_bpm, high.heart_rate_bpm)));
    fill(legend, note(
      isLong ? `The range within each ${lasting(view.trend.long.step_s)}. ` : "One point a window. ",
      names.length > 1 && "Pale blue: the range of all leads. ", threshold != null && "Dashed: the model's threshold. ",
      papers.map(([name]) => [h("span", { class: `key paper ${name}` }), `The score of ${name}. `]),
      resets.length > 0 && `Dotted upright line: the baseline was reset, last at ${clock.at(resets.at(-1))}. `,
      `Shaded: an alert, from its onset. Nothing is drawn where there was no value. Times: ${clock.name}.`));
    read(cursor != null && plot.matches(":hover, :focus") ? nearest(cursor) : times.length - 1);
  }

  return {
    element,
    /** While the device is silent, the time goes on without it. */
    setSilence(seconds) {
      if (seconds === silentS || (seconds && Math.abs(seconds - silentS) < SILENCE_STEP_S)) return;
      silentS = seconds;
      if (view) draw();
    },
    /** With `isWhole`, it opens on the whole course if that is longer than the recent part. */
    show(newView, newClock, newThreshold, isWhole) {
      [view, clock, threshold] = [newView, newClock, newThreshold ?? threshold];
      const hasLong = view.clock_s - view.trend.long.clock_s[0] > RECENT_S;
      isLong = hasLong && (isLong || isWhole);
      refill(spans, hasLong, () => hasLong && choice("Span", [[false, "Last 30 min"], [true, isWhole ? "All" : "24 h"]], Boolean(isLong), (value) => ((isLong = value), draw())));
      draw();
    },
  };
}

function select({ recent, long }, isLong, pickedLead) {
  if (!recent.clock_s.length) return null;
  const { low, high } = isLong ? long : { low: recent, high: recent };
  const size = (lead) => [...low.st_change_uv[lead], ...high.st_change_uv[lead]].reduce((most, uv) => Math.max(most, Math.abs(uv)), 0);
  const names = Object.keys(low.st_change_uv);
  return {
    low, high,
    times: isLong ? long.clock_s.map((at) => at + long.step_s / 2) : recent.clock_s,
    gapS: isLong ? 1.5 * long.step_s : LONGEST_HOP_S,
    lead: names.includes(pickedLead) ? pickedLead : names.sort((a, b) => size(b) - size(a))[0],
  };
}

function stretch(episode, axis, name, y, height, ...children) {
  const [left, right] = [axis.x(episode.from_s), axis.x(episode.to_s ?? axis.toS)];
  return s("rect", { class: `${name} ${episode.severity}`, x: Math.min(left, right - 2), y, width: Math.max(2, right - left), height }, children);
}

/** A named lane for each kind, so that no episode is told from another by colour alone. */
function lanes(episodes, axis, clock, silentS) {
  const kinds = Object.keys(KINDS).filter((kind) => episodes.some((each) => each.kind === kind));
  return kinds.length > 0 && s("svg", { class: "chart lanes", viewBox: `0 0 ${axis.width} ${kinds.length * (LANE + 4)}`, role: "img", "aria-label": "Episodes" },
    kinds.map((kind, row) => {
      const [some, top] = [episodes.filter((each) => each.kind === kind), row * (LANE + 4)];
      const lengthsS = kind === "device_silent" ? some.map((each) => (each.to_s == null ? silentS : each.silent_s)).filter(Boolean) : [];
      const length = lengthsS.length ? ` for ${lasting(lengthsS.reduce((sum, each) => sum + each))}${lengthsS.length > 1 ? " in all" : ""}` : "";
      return [
        s("text", { x: axis.x(axis.fromS), y: top + 12 }, `${SIGNS[some[0].severity]} ${KINDS[kind]}${length}`),
        s("path", { class: "rule", d: `M${axis.x(axis.fromS)} ${top + 18}H${axis.x(axis.toS)}` }),
        some.map((each) => stretch(each, axis, "bar", top + 15, 6,
          s("title", null, `${KINDS[kind]} from ${clock.at(each.from_s)}${each.to_s == null ? ", still open" : ` to ${clock.at(each.to_s)}`}`))),
      ];
    }));
}

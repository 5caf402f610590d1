// Rhythm strips: some leads, one above another, with their beats and ST-T segments marked.

import { choice, fill, h, note, s } from "./dom.js";
import { MM_PER_S, calibration, roomFor, rowsOf, sheet, trace } from "./paper.js";
import { BEAT_LEGEND, beatLabel, rhythmName } from "./rhythm.js";

export const WINDOW_S = 10;

const FEW = 3;
const USUAL_LEADS = ["II", "V2", "V5"];
const FARTHEST_MM = 40; // a lead that swings further runs into its neighbour
const TALLEST_MM = 145; // with its titles, this much fits on a printed page
const TELLING_UV = 50;
const [MARKS_MM, TIMES_MM, GUTTER_MM] = [5, 5, 10];

const decoded = new WeakMap();
const rowsIn = (strip) => decoded.get(strip) ?? decoded.set(strip, rowsOf(strip.samples, strip.leads)).get(strip);

/** Return the usual three leads. Those that are `wanted` take their places, from the last on. */
export function fewLeads(leads, wanted, bad = []) {
  const ranked = [...wanted.slice(0, FEW - 1), ...USUAL_LEADS, ...leads].filter((lead) => leads.includes(lead));
  const chosen = [...new Set([...ranked.filter((lead) => !bad.includes(lead)), ...ranked])].slice(0, FEW);
  return leads.filter((lead) => chosen.includes(lead));
}

/** Return the leads that show most: those whose ST has moved furthest each way, then a finding's. */
export function tellingLeads(result) {
  if (!result) return [];
  const moved = Object.entries(result.st_change_uv).filter(([lead, uv]) => lead !== "aVR" && Math.abs(uv) >= TELLING_UV);
  moved.sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]));
  const opposite = moved.filter(([, uv]) => uv * moved[0][1] < 0);
  const leads = [...moved.slice(0, 1), ...opposite.slice(0, 1)].map(([lead]) => lead);
  return [...new Set([...leads, ...result.explanation.flatMap((finding) => finding.leads.filter((lead) => lead !== "aVR").slice(0, 1))])];
}

export const roomsFor = (strips, leads) =>
  leads.map((lead) => roomFor(strips.map((strip) => rowsIn(strip).get(lead)), 15, 5, FARTHEST_MM));

/** Draw strips, oldest first, on paper that ends with the last. */
export function drawStrips(strips, leads, rooms, clock, spanS) {
  const last = strips.at(-1);
  const x = (seconds) => (seconds - last.clock_s + spanS) * MM_PER_S;
  let height = MARKS_MM;
  const zeros = rooms.map(({ above, below }) => (height += above + below) - below);

  // Wander is taken off best in the middle of a window, so that is where two are joined.
  const joint = (earlier, later) => (earlier.clock_s + later.clock_s - WINDOW_S) / 2;
  const pieces = strips.map((strip, number) => {
    const start = strip.clock_s - WINDOW_S;
    const from = Math.max(start, number ? joint(strips[number - 1], strip) : start);
    const to = Math.min(strip.clock_s, strip === last ? Infinity : joint(strip, strips[number + 1]));
    const [first, end] = [from, to].map((at) => Math.round((at - start) * strip.fs_hz));
    const traces = leads.map((lead, row) => {
      const samples = rowsIn(strip).get(lead)?.subarray(first, end + 1);
      const name = strip.quality.bad_leads.includes(lead) ? "trace unusable" : "trace";
      return samples && trace(samples, strip.fs_hz, x(start + first / strip.fs_hz), zeros[row], { class: name, "data-lead": lead });
    });
    return [beatMarks(strip, (seconds) => x(seconds - strip.start_s + start), x(from), x(to), height), traces];
  });
  const times = [];
  const firstTick = Math.ceil((last.clock_s - spanS + clock.shift) / 2) * 2 - clock.shift;
  for (let number = 0; number < spanS / 2; number++) {
    const at = firstTick + 2 * number;
    if (at < strips[0].clock_s - WINDOW_S - 0.001 || at > last.clock_s - 0.6) continue;
    times.push(s("path", { class: "tick", d: `M${x(at)} ${height + 1}v4` }), s("text", { x: x(at) + 0.8, y: height + 4 }, clock.at(at + 0.001)));
  }
  const names = leads.map((lead, row) => [
    calibration(zeros[row]),
    s("text", { class: "lead", x: 1, y: zeros[row] - 11.2 }, lead, last.quality.bad_leads.includes(lead) && " (unusable)"),
  ]);
  const label = `ECG of ${leads.join(", ")} until ${clock.at(last.clock_s)}`;
  return {
    gutter: sheet(GUTTER_MM, height + TIMES_MM, { class: "gutter", "aria-hidden": "true" }, names),
    paper: sheet(spanS * MM_PER_S, height + TIMES_MM, { class: "paper", role: "img", "aria-label": label }, pieces, times),
  };
}

function beatMarks({ beats }, x, left, right, height) {
  return beats.r_s.map((r, i) => {
    const [j, end] = [beats.j_s[i], beats.t_end_s[i]];
    if (x(r) < left || x(r) >= right) return null;
    const label = beatLabel(beats.label?.[i], x(r));
    if (j == null) return [s("path", { class: "other-beat", d: `M${x(r)} 1l1.3 1.5l-1.3 1.5l-1.3 -1.5z` }), label];
    return [
      label,
      s("path", { class: "beat", d: `M${x(r) - 1.2} 1.4h2.4l-1.2 2.4z` }),
      end != null && s("rect", { class: "st-t", x: x(j), y: MARKS_MM, width: Math.max(0, x(end) - x(j)), height: height - MARKS_MM }),
    ];
  });
}

export const scroller = (label) => h("div", { class: "scroller", tabindex: 0, role: "group", "aria-label": label });

export const stripLegend = (...more) =>
  note("25 mm/s, 10 mm/mV, filtered. ▼ usual beat; ◇ other or unmeasured beat; shaded: J point to T end. ", `${BEAT_LEGEND}. `, more);

export const leadChoice = (count, choose) =>
  count > FEW && choice("Leads", [[false, `${FEW} leads`], [true, `All ${count}`]], false, choose);

/** Draw one strip under its title. Leads that would not fit on a printed page go on in another figure. */
export function stripFigures(title, strip, leads, rooms, clock, tools) {
  const groups = [];
  let used = Infinity;
  rooms.forEach(({ above, below }, row) => {
    if (used + above + below > TALLEST_MM) {
      groups.push([]);
      used = 0;
    }
    groups.at(-1).push(row);
    used += above + below;
  });
  const rate = strip.heart_rate_bpm;
  return groups.map((rows, number) => {
    const { gutter, paper } = drawStrips([strip], rows.map((row) => leads[row]), rows.map((row) => rooms[row]), clock, WINDOW_S);
    return h("figure", { class: "strip" },
      h("figcaption", null, h("b", null, title), ` ${clock.full(strip.clock_s - WINDOW_S)}`, rate && `, ${rate.toFixed(0)} bpm`, strip.rhythm && `. Rhythm: ${rhythmName(strip.rhythm)}.`, " ", number ? "(further leads)" : tools),
      h("div", { class: "ecg" }, gutter, fill(scroller(number ? `${title}, further leads` : title), paper)));
  });
}

/** Show strips that stand still, each under its title, with the same leads in the same places. */
export function stillStrips(titled, wanted, clock, tools = () => null) {
  const strips = titled.map(([, strip]) => strip);
  const { leads: every, quality } = strips.at(-1);
  const figures = h("div");
  const show = (isAll) => {
    const leads = isAll ? every : fewLeads(every, wanted, quality.bad_leads);
    fill(figures, titled.map(([title, strip], number) => {
      const has = leads.filter((lead) => strip.leads.includes(lead));
      const shown = has.length ? has : fewLeads(strip.leads, []);
      return stripFigures(title, strip, shown, roomsFor(strips, shown), clock, tools(number));
    }));
  };
  show(false);
  return [h("div", { class: "tools" }, leadChoice(every.length, show)), h("p", { class: "narrow" }, "Each strip lasts 10 s: scroll it sideways. →"), figures, stripLegend(`Times: ${clock.name}.`)];
}

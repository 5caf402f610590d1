// Values against time. Lengths here are in pixels.

import { s } from "./dom.js";

export const MARGIN = 44;

const TIME_STEPS_S = [10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 604800];
const [DIGIT_WIDTH, LABEL_GAP] = [7.7, 12]; // enough for the widest usual font

export function timeAxis(fromS, toS, width, clock) {
  const perS = (width - MARGIN - 8) / (toS - fromS);
  const label = (at, step) => (step >= 86400 ? clock.full(at + 0.001).replace(/ .*/, "") : clock.at(at + 0.001).slice(0, step >= 60 && !clock.isElapsed ? -3 : undefined));
  const room = (step) => Math.max(7, label(toS, step).length) * DIGIT_WIDTH + LABEL_GAP;
  const step = TIME_STEPS_S.find((each) => each * perS >= room(each)) ?? (toS - fromS) / 2;
  const ticks = [];
  for (let number = Math.ceil((fromS + clock.shift) / step); ticks.length < 50 && number * step - clock.shift <= toS; number++) {
    const at = number * step - clock.shift;
    // A label that would be cut off at the edge is left out: moving it would run it into the one before.
    const text = label(at, step);
    ticks.push([at, MARGIN + (at - fromS) * perS + (text.length * DIGIT_WIDTH) / 2 > width ? "" : text]);
  }
  const x = (seconds) => +(MARGIN + (Math.max(fromS, Math.min(toS, seconds)) - fromS) * perS).toFixed(1);
  return { fromS, toS, width, ticks, x, secondsAt: (pixels) => fromS + (pixels - MARGIN) / perS };
}

/** Return ticks that cover the values, and at least `low` to `high`. */
export function scaleFor(values, low, high) {
  for (const value of values) if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  const power = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = power * [1, 2, 5, 10].find((each) => (high - low) / (each * power) <= 5);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  return Array.from({ length: last - first + 1 }, (_, i) => +((first + i) * step).toPrecision(6));
}

/** `draw` is given the function from a value to its height, and returns the marks. */
export function chart(label, axis, ticks, height, draw) {
  const [top, bottom] = [6, height - 20];
  const y = (value) => +(bottom - ((value - ticks[0]) / (ticks.at(-1) - ticks[0])) * (bottom - top)).toFixed(1);
  return s("svg", { class: "chart", viewBox: `0 0 ${axis.width} ${height}`, role: "img", "aria-label": label },
    ticks.map((value) => [
      s("path", { class: value ? "rule" : "rule zero", d: `M${MARGIN} ${y(value)}H${axis.x(axis.toS)}` }),
      s("text", { x: MARGIN - 6, y: y(value) + 4, "text-anchor": "end" }, String(value).replace("-", "−")),
    ]),
    axis.ticks.map(([at, text]) => [
      s("path", { class: "rule", d: `M${axis.x(at)} ${top}V${bottom + 4}` }),
      s("text", { x: axis.x(at), y: height - 3, "text-anchor": "middle" }, text),
    ]),
    draw(y, top, bottom));
}

/** Fill between two series, which gives a line if they are equal. Nothing is drawn across a gap. */
export function band(name, axis, y, times, low, high, gapS) {
  const runs = [];
  times.forEach((at, i) => {
    if (low[i] == null || at < axis.fromS) return;
    if (runs.at(-1)?.at(-1) !== i - 1 || at - times[i - 1] > gapS) runs.push([]);
    runs.at(-1).push(i);
  });
  const points = (run, values) => run.map((i) => `${axis.x(times[i])} ${y(values[i])}`);
  return s("path", { class: `band ${name}`, d: runs.map((run) => `M${[...points(run, high), ...points(run, low).reverse()].join("L")}Z`).join("") });
}

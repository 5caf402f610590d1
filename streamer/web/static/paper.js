// ECG paper. Every length here is in millimetres.

import { s } from "./dom.js";

export const MM_PER_S = 25;
export const MM_PER_UV = 10 / 1000;

const MISSING = -32768;

/** Return each lead's samples. The API sends base64; a report holds steps, which compress better. */
export function rowsOf(samples, leads) {
  let all;
  if (typeof samples === "string") {
    all = new Int16Array(Uint8Array.from(atob(samples), (character) => character.charCodeAt(0)).buffer);
  } else {
    all = Int16Array.from(samples);
    for (let i = 1; i < all.length; i++) all[i] += all[i - 1];
  }
  const length = all.length / leads.length;
  return new Map(leads.map((lead, row) => [lead, all.subarray(row * length, (row + 1) * length)]));
}

export const isAbsent = (row) => !row || row.every((value) => value === MISSING);

/** Return the room that these rows need above and below their zero, in whole large squares. */
export function roomFor(rows, leastAbove, leastBelow, most = Infinity) {
  let [low, high] = [0, 0];
  for (const row of rows) {
    for (const value of row ?? []) {
      if (value === MISSING) continue;
      low = Math.min(low, value);
      high = Math.max(high, value);
    }
  }
  const squares = (uv, least) => Math.min(most, Math.max(least, 5 * Math.ceil((uv * MM_PER_UV + 0.5) / 5)));
  return { above: squares(high, leastAbove), below: squares(-low, leastBelow) };
}

export function grid(width, height) {
  const lines = (step) => {
    let path = "";
    for (let x = 0; x <= width; x += step) path += `M${x} 0V${height}`;
    for (let y = 0; y <= height; y += step) path += `M0 ${y}H${width}`;
    return path;
  };
  return [s("path", { class: "small-squares", d: lines(1) }), s("path", { class: "large-squares", d: lines(5) })];
}

/** Draw samples from (x, zero) on. The pen lifts where some are missing. */
export function trace(row, fsHz, x, zero, attributes) {
  let [path, command] = ["", "M"];
  row.forEach((value, i) => {
    if (value !== MISSING) path += `${command}${(x + (i * MM_PER_S) / fsHz).toFixed(2)} ${(zero - value * MM_PER_UV).toFixed(2)}`;
    command = value === MISSING ? "M" : "L";
  });
  return s("path", { class: "trace", d: path, ...attributes });
}

/** 1 mV for 0.2 s. */
export const calibration = (zero) =>
  s("path", { class: "trace calibration", d: `M1 ${zero}h1.5v${-1000 * MM_PER_UV}h${0.2 * MM_PER_S}V${zero}h1.5` });

export const sheet = (width, height, attributes, ...children) =>
  s("svg", { viewBox: `0 0 ${width} ${height}`, width: `${width}mm`, height: `${height}mm`, ...attributes }, grid(width, height), children);

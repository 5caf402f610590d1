// Calipers: two points on the ECG paper, and the time and the voltage between them.

import { h } from "../dom.js";
import { signed } from "../words.js";

const KEY_STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const [KEY_STEP_S, KEY_STEP_UV, SHIFT_FACTOR] = [0.004, 10, 10];
const LEAST_DRAG_PX = 4;
const FASTEST_BPM = 400; // a shorter interval is no heart rate

/**
 * `surface` holds the paper. Dragging over it measures, and so do the two handles, by pointer or by
 * the arrow keys. A point is a time, and microvolts above the zero of one `row` of the paper, so a
 * measurement stays right when the gain or the speed changes.
 */
export function makeCalipers(surface) {
  let [geometry, points, row, usualPoints] = [null, null, 0, null];
  const readout = h("output", { class: "measure", "aria-label": "Calipers' reading" });
  const button = h("button", { type: "button", "aria-pressed": "false", click: toggle }, "Calipers");
  const box = h("div", { class: "caliper-box" });
  const handles = ["First", "Second"].map((name, end) =>
    h("button", {
      type: "button",
      class: "caliper",
      "aria-label": `${name} caliper. The arrow keys move it.`,
      keydown: (event) => nudge(event, end),
      pointerdown: (event) => {
        const [grabbed, held] = [pointAt(event), points[end]];
        follow(event, (now) => move(end, held.atS + now.atS - grabbed.atS, held.uv + now.uv - grabbed.uv));
      },
    }));
  const layer = h("div", { hidden: true }, box, handles);

  surface.addEventListener("pointerdown", (event) => {
    if (!geometry || event.button || handles.includes(event.target)) return;
    const distance = (zero) => Math.abs(zero - geometry.mmPerMv / 4 - millimetres(event)[1]);
    follow(event, (_, moved) => {
      row = geometry.zeros.indexOf(geometry.zeros.reduce((a, b) => (distance(b) < distance(a) ? b : a)));
      const now = pointAt(moved);
      points = [pointAt(event), now];
      move(1, now.atS, now.uv);
    }, LEAST_DRAG_PX);
  });

  function millimetres({ clientX, clientY }) {
    const { left, top } = surface.getBoundingClientRect();
    return [(clientX - left) / geometry.pxPerMm, (clientY - top) / geometry.pxPerMm];
  }

  function pointAt(event) {
    const [[x, y], { fromS, left, zeros, mmPerS, mmPerMv }] = [millimetres(event), geometry];
    return { atS: fromS + (x - left) / mmPerS, uv: (1000 * (zeros[row] - y)) / mmPerMv };
  }

  /** Call `onMove` until the pointer is lifted, once it has moved sideways by `leastPx`. */
  function follow(pressed, onMove, leastPx = 0) {
    const [target, finished] = [pressed.currentTarget, new AbortController()];
    let hasBegun = false;
    target.setPointerCapture(pressed.pointerId);
    target.addEventListener("lostpointercapture", (event) => event.target === target && finished.abort(), { signal: finished.signal });
    target.addEventListener("pointermove", (event) => {
      // A finger that moves up or down is scrolling the page.
      const downPx = event.pointerType === "touch" ? 0 : event.clientY - pressed.clientY;
      hasBegun ||= Math.hypot(event.clientX - pressed.clientX, downPx) >= leastPx;
      if (hasBegun && geometry) onMove(pointAt(event), event);
    }, { signal: finished.signal });
  }

  function nudge(event, end) {
    if (event.key === "Escape") {
      toggle();
      button.focus();
    }
    if (!Object.hasOwn(KEY_STEPS, event.key)) return;
    event.preventDefault();
    const [right, up] = KEY_STEPS[event.key].map((step) => step * (event.shiftKey ? SHIFT_FACTOR : 1));
    move(end, points[end].atS + right * KEY_STEP_S, points[end].uv + up * KEY_STEP_UV);
  }

  function move(end, atS, uv) {
    if (!points) return;
    const { fromS, toS, zeros, height, mmPerMv } = geometry;
    const [lowUv, highUv] = [zeros[row] - height, zeros[row]].map((mm) => (1000 * mm) / mmPerMv);
    points[end] = { atS: Math.max(fromS, Math.min(toS, atS)), uv: Math.max(lowUv, Math.min(highUv, uv)) };
    draw();
  }

  function toggle() {
    [points, row] = [points ? null : usualPoints.map((atS) => ({ atS, uv: 0 })), 0];
    draw();
    if (points) handles[1].focus();
  }

  function draw() {
    layer.hidden = !points;
    button.disabled = !geometry;
    button.setAttribute("aria-pressed", String(Boolean(points)));
    readout.textContent = points ? measureWords(...points) : "";
    if (!points) return;
    const { x, zeros, mmPerMv, pxPerMm } = geometry;
    const lefts = points.map(({ atS }) => x(atS) * pxPerMm);
    const tops = points.map(({ uv }) => (zeros[row] - (uv * mmPerMv) / 1000) * pxPerMm);
    const place = (element, left, top) => Object.assign(element.style, { left: `${left}px`, top: `${top}px` });
    for (const end of [0, 1]) place(handles[end], lefts[end], tops[end]);
    place(box, Math.min(...lefts), Math.min(...tops));
    Object.assign(box.style, { width: `${Math.abs(lefts[1] - lefts[0])}px`, height: `${Math.abs(tops[1] - tops[0])}px` });
  }

  return {
    button,
    readout,
    layer,
    /** Follow new paper, or its absence. The button puts the calipers on the two beats in its middle. */
    setPaper(newGeometry, beatsS = []) {
      const lead = geometry?.leads[row];
      geometry = newGeometry;
      row = Math.max(0, geometry?.leads.indexOf(lead));
      const isOnPage = (atS) => atS >= geometry.fromS && atS <= geometry.toS;
      if (!geometry?.leads.includes(lead) || !points?.every(({ atS }) => isOnPage(atS))) points = null;
      if (geometry) {
        const [shown, middleS] = [beatsS.filter(isOnPage), (geometry.fromS + geometry.toS) / 2];
        usualPoints = shown.length > 1 ? shown.slice((shown.length >> 1) - 1).slice(0, 2) : [middleS - 0.5, middleS + 0.5];
      }
      draw();
    },
  };
}

/** The voltage is that of the second point above the first. */
function measureWords(first, second) {
  const ms = Math.round(1000 * Math.abs(second.atS - first.atS));
  const hundredths = Math.round((second.uv - first.uv) / 10);
  const millivolts = `${signed(hundredths).replace(/\d+/, "")}${(Math.abs(hundredths) / 100).toFixed(2)} mV`;
  return [`${ms} ms`, 60000 / ms <= FASTEST_BPM && `${Math.round(60000 / ms)} bpm`, millivolts].filter(Boolean).join(", ");
}

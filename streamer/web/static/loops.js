// The ST-T loop and the cardiodynamicsgram in three dimensions. They turn together.

import { fill, h, note, panel, s } from "./dom.js";
import { fixed } from "./words.js";

const HALF = 160;
const REACH = 0.8 * HALF;
const BODY = 0.95;
const PHASES = 4;
const QUARTER = Math.PI / 2;
const ANGLES = { Frontal: [0, 0], Horizontal: [0, QUARTER], Sagittal: [QUARTER, 0] };
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const AXES = [["X left", [1, 0, 0]], ["Y down", [0, 1, 0]], ["Z back", [0, 0, 1]]];
const SOURCES = {
  "12lead": "X, Y and Z are derived from 12 leads (Kors).",
  frank: "X, Y and Z are the measured Frank leads.",
  "3lead": "X, Y and Z are estimated from I, II and V2.",
  limb: "X and Y are estimated from the limb leads. Without a chest lead, Z is not the true one.",
};

export function loopsPanel() {
  let [loops, [yaw, pitch], grip] = [null, [null, null], null];

  function turn(byYaw, byPitch) {
    yaw -= byYaw;
    pitch = Math.max(-QUARTER, Math.min(QUARTER, pitch + byPitch));
    draw();
  }

  const stage = (name) => s("svg", {
    class: "loop", viewBox: `${-HALF} ${-HALF} ${2 * HALF} ${2 * HALF}`, tabindex: 0, role: "img",
    "aria-label": `${name}. The arrow keys turn it.`,
    pointerdown: (event) => {
      grip = [event.clientX, event.clientY];
      event.currentTarget.setPointerCapture(event.pointerId);
    },
    pointermove: ({ clientX, clientY }) => {
      if (!grip) return;
      turn((clientX - grip[0]) / 100, (clientY - grip[1]) / 100);
      grip = [clientX, clientY];
    },
    lostpointercapture: () => (grip = null),
    keydown: (event) => {
      if (!Object.hasOwn(ARROWS, event.key)) return;
      event.preventDefault();
      turn(...ARROWS[event.key].map((step) => (step * Math.PI) / 18));
    },
  });
  const [loop, cdg, loopCaption, cdgCaption, remarks] = [stage("ST-T loop"), stage("Cardiodynamicsgram"), h("figcaption"), h("figcaption"), h("div")];
  const shown = h("div", null,
    h("div", { class: "tools" }, ["Face on", ...Object.keys(ANGLES)].map((name) =>
      h("button", { type: "button", click: () => (([yaw, pitch] = ANGLES[name] ?? faceOn(loops.st_t_uv)), draw()) }, name))),
    h("div", { class: "pair" }, h("figure", null, loopCaption, loop), h("figure", null, cdgCaption, cdg)));

  function project([x, y, z]) {
    const depth = z * Math.cos(yaw) - x * Math.sin(yaw);
    return [x * Math.cos(yaw) + z * Math.sin(yaw), y * Math.cos(pitch) - depth * Math.sin(pitch)];
  }

  function drawOne(svg, axes, unit) {
    // The scale is that of the body of the curve, so a spike may leave the frame.
    const sizes = Float64Array.from(axes[0], (x, i) => Math.hypot(x, axes[1][i], axes[2][i])).sort();
    const reach = roundUp(sizes[Math.floor(BODY * sizes.length)]);
    const place = (point, scale) => project(point).map((value) => (value * scale).toFixed(1));
    const length = axes[0].length / loops.beats;
    const paths = Array(PHASES).fill("");
    for (let i = 1; i < axes[0].length; i++) {
      // No line joins one beat's T end to the next beat's J point.
      if (i % length === 0) continue;
      const [from, to] = [i - 1, i].map((k) => place(axes.map((axis) => axis[k]), REACH / reach));
      paths[Math.floor((PHASES * (i % length)) / length)] += `M${from}L${to}`;
    }
    const ring = Array.from({ length: 48 }, (_, i) => place([Math.cos((i * Math.PI) / 24), 0, Math.sin((i * Math.PI) / 24)], REACH));
    fill(svg,
      s("polygon", { class: "floor", points: ring.join(" ") }),
      AXES.map(([name, axis]) => {
        const [[x, y], [labelX, labelY]] = [place(axis, REACH), place(axis, REACH + 12)];
        return Math.hypot(x, y) > 20 && [
          s("path", { class: "axis", d: `M0 0L${x} ${y}` }), s("path", { class: "axis behind", d: `M0 0L${-x} ${-y}` }),
          s("text", { x: labelX, y: +labelY + (Math.abs(y) < 20 ? -8 : 4), "text-anchor": "middle" }, name),
        ];
      }),
      paths.map((d, phase) => s("path", { class: `phase phase-${phase}`, d })),
      s("text", { x: -HALF + 6, y: HALF - 8 }, `The axes reach ${reach} ${unit}`));
  }

  function draw() {
    if (!loops) return;
    if (yaw === null) [yaw, pitch] = faceOn(loops.st_t_uv);
    drawOne(loop, loops.st_t_uv, "µV");
    drawOne(cdg, loops.cdg_uv_per_ms, "µV/ms");
  }

  return {
    element: panel("loops", "ST-T loop and cardiodynamicsgram", shown, remarks),
    show(window) {
      loops = window?.loops;
      shown.hidden = !loops;
      if (!loops) {
        const why = window?.median ? "it needs two limb leads, or X, Y and Z" : "this window could not be judged";
        return fill(remarks, note(window ? `There is no loop: ${why}.` : "No window has been analysed yet."));
      }
      const { thi, shi, lz, value } = window.result.cdg ?? {};
      fill(loopCaption, h("b", null, "ST-T loop"), ` ${loops.beats} beats`);
      fill(cdgCaption, h("b", null, "CDG"), ` THI ${fixed(thi, 2)}, SHI ${fixed(shi, 2)}, LZ ${fixed(lz, 2)}`, value != null && `, value ${fixed(value, 2)}`);
      fill(remarks,
        note(h("span", { class: "key phases" }), "From the J point (dark) to the T end (light). ", SOURCES[loops.source], h("span", { class: "screen" }, " Drag, or use the arrow keys, to turn them.")),
        note("The CDG is the velocity learned along the loop. Its authors describe a regular shape in health and a disordered one in ischemia. ",
          "Its spikes are the jump from a T end to the next J point, which grows with an ST shift. ",
          "Noise and a narrow loop disorder it in health too: on public data, its shape alone tells the two apart poorly."));
      draw();
    },
  };
}

/** Return the yaw and the pitch at which a loop encloses most. */
function faceOn(axes) {
  const normal = [0, 1, 2].map((axis) => {
    const [a, b] = [axes[(axis + 1) % 3], axes[(axis + 2) % 3]];
    return a.reduce((sum, _, i) => sum + a.at(i - 1) * b[i] - b.at(i - 1) * a[i], 0);
  });
  const [x, y, z] = normal.map((value) => (normal[2] < 0 ? -value : value));
  return [Math.atan2(-x, z), Math.atan2(y, Math.hypot(x, z))];
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 0.01)));
  return +([1, 1.5, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= value) * power).toPrecision(2);
}

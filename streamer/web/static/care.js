// A patient's admission, limits and pauses: their dialogs, and the tags that show them.

import { h, note } from "./dom.js";
import { confirmOrder } from "./orders.js";
import { userWards } from "./user.js";
import { KINDS, timeOfDay } from "./words.js";

const LETHAL_KINDS = ["no_beats", "ventricular_fibrillation"];
const PAUSE_MINUTES = [2, 5, 15, 30, 60, 120];
const LIMIT_FIELDS = {
  min_rate_bpm: ["Lowest rate, bpm", 0, 300],
  max_rate_bpm: ["Highest rate, bpm", 20, 350],
  st_threshold_uv: ["ST change, µV", 1, 10000],
};

const labelled = (text, control) => h("label", { class: "field" }, text, " ", control);
const kindNames = (kinds) => kinds.map((kind) => KINDS[kind] ?? kind).join(", ");
const knownKinds = (kinds) => kinds.filter((kind) => Object.hasOwn(KINDS, kind));

export const hasAlertsOff = (row) => row.paused_until !== null || knownKinds(row.muted).length > 0;

function pausedWords({ paused, paused_until: until }) {
  const others = Object.keys(KINDS).filter((kind) => !paused.includes(kind));
  const which = others.length < paused.length ? `all${others.length ? ` but ${kindNames(others)}` : ""}` : kindNames(paused);
  return `Paused until ${timeOfDay(until)}: ${which}`;
}

function limitWords({ min_rate_bpm: low, max_rate_bpm: high, st_threshold_uv: st }) {
  return [low !== null && `low ${low} bpm`, high !== null && `high ${high} bpm`, st !== null && `ST ${st} µV`].filter(Boolean).join(", ");
}

/** Return what says that a patient's alerts are not the usual ones. */
export function settingTags(row) {
  const [muted, limits] = [knownKinds(row.muted), limitWords(row.limits)];
  return [
    row.paused_until !== null && h("span", { class: "tag off" }, `⊘ ${pausedWords(row)}`),
    muted.length > 0 && h("span", { class: "tag off" }, `⊘ Muted: ${kindNames(muted)}`),
    limits && h("span", { class: "tag" }, `Limits: ${limits}`),
  ];
}

/** Without a `row`, the dialog asks for the device too. */
export function admit(feed, row) {
  const text = (more) => h("input", { maxlength: 256, autocomplete: "off", ...more });
  const device = text({ required: true, list: "devices", pattern: "[A-Za-z0-9][A-Za-z0-9_:\\-]{0,63}", title: "Letters, digits, and _ : -", value: row?.device, input: warn });
  const patient = text({ required: true, pattern: ".*\\S.*", input: warn });
  const age = h("input", { type: "number", min: 0, max: 130, step: "any" });
  const sex = h("select", null, h("option", { value: "" }, "not given"), h("option", null, "female"), h("option", null, "male"));
  const ward = text({ list: "wards", value: row?.ward });
  const warning = h("p", { class: "overlay", "aria-live": "polite" });
  const rows = [...feed.rows.values()];
  const list = (id, values) => h("datalist", { id }, [...new Set(values)].filter(Boolean).map((value) => h("option", { value })));
  let target = row;

  // The command names the stay that was warned of, so it cannot discharge someone who came since.
  function warn() {
    target = row ?? feed.rows.get(device.value) ?? { device: device.value, stay: 0 };
    const name = patient.value.trim();
    const elsewhere = rows.find((each) => each.patient === name && each.device !== target.device);
    warning.textContent = [
      target.patient && target.patient !== name && `This discharges ${target.patient}, who has this device now.`,
      elsewhere && `${name} also has ${elsewhere.device}.`,
    ].filter(Boolean).join(" ");
  }

  const fields = [
    !row && labelled("Device", device), labelled("Patient", patient), labelled("Age", age), labelled("Sex", sex), labelled("Ward", ward), warning,
    list("devices", rows.filter((each) => !each.patient).map((each) => each.device)), list("wards", userWards() ?? rows.map((each) => each.ward)),
  ];
  const command = () => ({ command: "admit", patient: patient.value, age: age.value, sex: sex.value, ward: ward.value });
  warn();
  confirmOrder(row, "Admit a patient", "Age and sex set the limits of ST elevation. For the present patient, this changes only what you give.", "Admit", command, fields, () => target);
}

export function setLimits(feed, row) {
  const inputs = Object.entries(LIMIT_FIELDS).map(([key, [, min, max]]) =>
    [key, h("input", { type: "number", min, max, step: "any", value: row.limits[key], placeholder: feed.service.default_limits[key] ?? "automatic" })]);
  // Only what was changed is sent, so that a colleague's change of another limit stays.
  const changed = () => inputs.filter(([, input]) => input.value !== input.defaultValue);
  const command = () => changed().length > 0 && { command: "set_limits", ...Object.fromEntries(changed().map(([key, input]) => [key, input.value === "" ? null : Number(input.value)])) };
  confirmOrder(row, "Set limits", "They last until discharge. An empty field has the default.", "Set limits", command, inputs.map(([key, input]) => labelled(LIMIT_FIELDS[key][0], input)));
}

export function pauseAlerts(row) {
  const minutes = h("select", null, PAUSE_MINUTES.map((value) => h("option", { value, selected: value === 5 }, `${value} min`)));
  const usual = row.paused.length ? row.paused : Object.keys(KINDS).filter((kind) => !LETHAL_KINDS.includes(kind));
  const boxes = Object.keys(KINDS).map((kind) => h("input", { type: "checkbox", value: kind, checked: usual.includes(kind) }));
  const clear = () => {
    for (const box of boxes) box.checked = false;
  };
  const which = h("details", null, h("summary", null, "Choose the alerts"),
    h("button", { type: "button", click: clear }, "Clear all"), h("div", { class: "kinds" }, boxes.map((box) => h("label", null, box, " ", KINDS[box.value]))));
  const command = () => ({ command: "pause_alerts", minutes: Number(minutes.value), kinds: boxes.filter((box) => box.checked).map((box) => box.value) });
  const fields = [labelled("For", minutes), which, note(`${kindNames(LETHAL_KINDS)}: these pause only if you choose them.`)];
  confirmOrder(row, "Pause alerts", "No new alert is raised for this patient, on any screen. Open alerts stay. The pause ends by itself.", "Pause", command, fields);
}

export function resumeAlerts(row) {
  confirmOrder(row, "End the pause?", "Whatever holds now will raise its alert.", "Resume alerts", () => ({ command: "resume_alerts" }));
}

// The administrators' page: the audit trail, and erasing a patient.

import { alertLink, ask } from "./api.js";
import { fill, h, note, panel, refill } from "./dom.js";
import { dated } from "./words.js";

const AUDIT_ROWS = 50;
const AUDIT_EVERY_MS = 3000;
const ERASE_TIMEOUT_MS = 60000;
const AUDIT_COLUMNS = ["Time", "User", "Action", "Device and patient", "Details"];
const ACTION_WORDS = {
  login: "Signed in",
  login_failed: "Failed to sign in",
  logout: "Signed out",
  revoke_sessions: "Ended the sessions of",
  denied: "Was refused",
  open: "Opened",
  export: "Exported",
  escalate: "Escalated",
  erase: "Asked for erasure",
  erasure_finished: "Erasure finished",
};

function auditLine(entry) {
  const outcome = entry.outcome && entry.outcome !== "done" && `not done (${entry.outcome})`;
  const limits = Object.entries(entry.limits ?? {}).map(([key, value]) => `${key} ${value ?? "default"}`);
  const details = [entry.what, entry.ward, ...limits, entry.minutes && `${entry.minutes} min`, entry.verdict, entry.step && `receiver ${entry.step}`, entry.by && `as ${entry.by}`, outcome, ...(entry.remains ?? []), entry.via === "mqtt" ? "over MQTT" : entry.address];
  const cells = [
    dated(entry.time),
    h("bdi", null, entry.user),
    ACTION_WORDS[entry.action] ?? `Command: ${entry.action}`,
    [h("b", null, entry.device), " ", entry.erased ? h("i", null, "erased") : h("bdi", null, entry.patient)],
    [entry.alert && !entry.erased && [h("a", { href: alertLink(entry.alert) }, "Alert"), " "], h("bdi", null, details.filter(Boolean).join(", "))],
  ];
  return h("tr", null, cells.map((cell) => h("td", null, cell)));
}

function erasePanel(onErased) {
  const [first, second] = [0, 1].map(() => h("input", { required: true, autocomplete: "off" }));
  const answer = h("p", { role: "status" });
  const button = h("button", { class: "primary" }, "Erase for good");

  async function submit(event) {
    event.preventDefault();
    answer.className = "problem";
    if (first.value !== second.value) return fill(answer, "Not done: the two ids differ.");
    button.disabled = true;
    try {
      const { stays } = await ask(`patients/${encodeURIComponent(first.value)}`, null, { method: "DELETE", timeoutMs: ERASE_TIMEOUT_MS });
      event.target.reset();
      answer.className = "";
      fill(answer, `Erasing ${stays} ${stays === 1 ? "stay" : "stays"}. The trail below will say when that has finished.`);
      onErased();
    } catch (failure) {
      fill(answer, `${failure.status === 404 ? "Not done" : "Not confirmed"}: ${failure.message}.`);
    } finally {
      button.disabled = false;
    }
  }

  return panel("erase", "Erase a patient",
    note("This discharges the patient, and deletes their ECG, results and alerts from every device. It cannot be undone. Backups keep their copies."),
    h("form", { submit, class: "fields" }, h("label", null, "Patient's id ", first), h("label", null, "The same again ", second), button), answer);
}

export function auditPage() {
  const [trail, cursors] = [h("div", null, note("Loading…")), [null]];
  let readMs = 0;

  async function read() {
    const cursor = cursors.at(-1);
    readMs = Date.now();
    try {
      const page = await ask(`audit?${new URLSearchParams({ limit: AUDIT_ROWS, ...(cursor && { cursor }) })}`);
      if (cursor === cursors.at(-1)) refill(trail, page, () => draw(page));
    } catch (failure) {
      refill(trail, failure.message, () => note(`The trail cannot be read: ${failure.message}.`));
    }
  }

  function draw({ entries, next }) {
    const step = (text, move) => h("button", { type: "button", "data-key": text, click: () => read(move()) }, text);
    return [
      h("div", { class: "scrolling", tabindex: 0, role: "group", "aria-label": "Entries", "data-key": "entries" }, h("table", { class: "trail" },
        h("thead", null, h("tr", null, AUDIT_COLUMNS.map((name) => h("th", { scope: "col" }, name)))), h("tbody", null, entries.map(auditLine)))),
      h("div", { class: "tools pager" }, cursors.length > 1 && step("Newer", () => cursors.pop()), next && step("Older", () => cursors.push(next))),
    ];
  }

  const element = h("div", null, h("div", { class: "heading" }, h("h1", { tabindex: -1 }, "Audit")), erasePanel(read), panel("audit", "Audit trail", trail));
  return { title: "Audit", element, update: () => Date.now() - readMs > AUDIT_EVERY_MS && read() };
}

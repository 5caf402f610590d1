// Verdicts on alerts: giving one, and the queue of alerts that have none.

import { alertLink, ask, deviceRoute } from "./api.js";
import { choice, fill, h, note, panel, refill } from "./dom.js";
import { alertLog } from "./log.js";
import { hasRole, userName } from "./user.js";
import { VERDICT_WORDS, dated } from "./words.js";

let reviewerName = "";

function noteWords(entry) {
  const who = [h("bdi", null, entry.by ?? "someone unnamed"), entry.by && !entry.verified && " (name not verified)"];
  if (entry.type === "escalation") return entry.outcome === "failed" ? `Receiver ${entry.step} could not be reached.` : `Escalated to receiver ${entry.step}.`;
  if (entry.type === "seen") return ["Seen by ", who, "."];
  return [h("b", null, VERDICT_WORDS[entry.verdict]), ", says ", who, entry.note ? [": ", h("bdi", { class: "typed" }, entry.note)] : "."];
}

export const noteLine = (entry) => h("li", null, h("span", { class: "when" }, dated(entry.time)), h("span", { class: "said" }, noteWords(entry)));

/** Return the panel in which a nurse judges an alert. `onSaved` is called once a verdict is stored. */
export function verdictPanel({ id, device }, onSaved) {
  const buttons = Object.keys(VERDICT_WORDS).map((value) => h("input", { type: "radio", name: "verdict", value, required: true }));
  const text = h("textarea", { maxlength: 2000, rows: 2 });
  const name = h("input", { required: true, pattern: ".*\\S.*", maxlength: 256, value: reviewerName, autocomplete: "name" });
  const [answer, save] = [h("p", { role: "status" }), h("button", { class: "primary" }, "Save verdict")];
  let isSaving = false;

  async function submit(event) {
    event.preventDefault();
    if (isSaving) return;
    isSaving = true;
    reviewerName = name.value.trim();
    try {
      const verdict = buttons.find((button) => button.checked).value;
      const { done } = await ask(deviceRoute(device, "commands"), { command: "review", alert: id, verdict, note: text.value.trim(), by: reviewerName });
      const next = await ask("alerts?review=pending&limit=2").then(({ alerts }) => alerts.find((each) => each.id !== id), () => null);
      answer.className = "";
      fill(answer, done ? "Saved. " : "Stored, and waiting behind this device's backlog. ", next && h("a", { href: alertLink(next.id) }, "Next alert without a verdict"));
      onSaved();
    } catch (failure) {
      answer.className = "problem";
      fill(answer, `${failure.status >= 400 && failure.status < 500 ? "Not saved" : "Not confirmed"}: ${failure.message}.`);
    } finally {
      isSaving = false;
    }
  }

  return hasRole("nurse") && panel("judging screen", "Was this alert right?", h("form", { submit },
    h("div", { class: "tools", role: "radiogroup", "aria-label": "Verdict" }, buttons.map((button) => h("label", null, button, " ", VERDICT_WORDS[button.value]))),
    h("label", { class: "field" }, "Note ", text), !userName() && h("label", { class: "field" }, "Your name ", name),
    h("div", { class: "tools" }, save, note("A verdict does not acknowledge the alert."))), answer);
}

export function queuePage(feed) {
  const logs = { pending: alertLog({ review: "pending" }, feed), done: alertLog({ review: "done" }, feed) };
  const list = h("section", { class: "panel" });
  let shown = "pending";

  function update() {
    refill(list, shown, () => logs[shown].element);
    logs[shown].update(`${feed.alertChanges} ${Math.floor(Date.now() / 15000)}`);
  }

  const which = choice("Which alerts", [["pending", "Without a verdict"], ["done", "With one"]], shown, (value) => {
    shown = value;
    update();
  });
  const tools = h("div", { class: "tools" }, which, h("a", { href: "api/reviews/export.zip", download: true }, "Export for training"));
  return { title: "Verdicts", element: h("div", null, h("div", { class: "heading" }, h("h1", { tabindex: -1 }, "Verdicts"), tools), list), update };
}

// Commands from the page. Each names the stay that it was meant for, so none reaches a later patient.

import { ask, deviceRoute } from "./api.js";
import { h, refocus } from "./dom.js";
import { userName } from "./user.js";
import { KINDS } from "./words.js";

let lastName = "";

/** `makeCommand` returns nothing if there is nothing to do. `target` gives the row where the dialog chooses it. */
export function confirmOrder(row, title, text, verb, makeCommand, field, target = () => row) {
  const problem = h("p", { class: "problem", role: "alert" });
  const confirm = h("button", { class: "primary" }, verb);
  const cancel = h("button", { type: "button", autofocus: !field, click: () => dialog.close() }, "Cancel");
  const opener = document.activeElement;
  const around = opener.closest("tr, section, main > *") ?? document.querySelector("main");

  async function submit(event) {
    event.preventDefault();
    const [command, { device, stay }] = [makeCommand(), target()];
    if (!command) return dialog.close();
    confirm.disabled = true;
    try {
      const answer = await ask(deviceRoute(device, "commands"), { ...command, stay });
      const isSecond = "already_acknowledged_by" in answer;
      if (answer.done && !isSecond) return dialog.close();
      problem.textContent = answer.done
        ? `${answer.already_acknowledged_by ?? "Someone"} had acknowledged this alert already. That you have seen it too is kept with it.`
        : "The command is stored, and waits behind this device's backlog.";
      cancel.textContent = "Close";
    } catch (failure) {
      problem.textContent = `${failure.status >= 400 && failure.status < 500 ? "Not done" : "Not confirmed"}: ${failure.message}.`;
      confirm.disabled = failure.status === 409;
    }
    (confirm.disabled ? cancel : confirm).focus();
  }

  function close() {
    dialog.remove();
    if (!opener.isConnected || opener === document.body) refocus(around, opener.dataset.key);
  }

  const dialog = h("dialog", { "aria-label": title, close },
    h("form", { submit }, h("h2", null, title), row && h("p", null, h("b", null, row.device), " ", h("bdi", null, row.patient)), h("p", null, text), field, problem,
      h("div", { class: "tools" }, cancel, confirm)));
  document.body.append(dialog);
  dialog.showModal();
}

function confirmSeen(row, alert, verb, text) {
  const name = !userName() && h("input", { required: true, pattern: ".*\\S.*", maxlength: 256, value: lastName, autocomplete: "name" });
  // The alert may end while the dialog is open.
  const command = () => ({ command: "acknowledge", alert: alert.id, even_if_cleared: true, by: name ? (lastName = name.value.trim()) : null });
  confirmOrder(row, `${verb}: ${KINDS[alert.kind]}`, text, verb, command, name && h("label", null, "Your name ", name));
}

export function acknowledge(row, alert) {
  const effect = alert.kind === "symptom" ? "This closes the alert." : "It stays open until its condition ends.";
  confirmSeen(row, alert, "Acknowledge", `${effect} Your name and the time are kept with it.`);
}

export function markSeen(row, alert) {
  confirmSeen(row, alert, "Mark as seen", "This alert is over. Once it is seen, it leaves the ward, and stays in the list of alerts.");
}

export function resetBaseline(row) {
  const text = "The next minute of signal becomes the baseline. An ST shift that is there now will count as normal, and its alert is cleared.";
  confirmOrder(row, "Reset the baseline?", text, "Reset baseline", () => ({ command: "reset_baseline" }));
}

export function discharge(row) {
  const text = "This clears every alert, and forgets the profile, the baseline and the trends. The device may then fall silent without an alert.";
  confirmOrder(row, "Discharge this patient?", text, "Discharge", () => ({ command: "discharge" }));
}

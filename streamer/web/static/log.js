// Alerts in lists: those that are open, and the log of those that were.

import { alertLink, ask, deviceLink, reviewLink } from "./api.js";
import { fill, h, note, refill } from "./dom.js";
import { acknowledge, markSeen } from "./orders.js";
import { hasRole } from "./user.js";
import { KINDS, VERDICT_WORDS, badge, dated, elapsed, microvolts, timeOfDay, worstFirst } from "./words.js";

const LOG_ROWS = 50;
const APART_MS = 45000;
const LOG_REST_MS = 3000;

function seenWords({ evidence, state, time }) {
  const when = evidence.acknowledged_at ?? (state === "acknowledged" ? time : null);
  return "acknowledged_by" in evidence && ["Acknowledged by ", h("bdi", null, evidence.acknowledged_by ?? "someone unnamed"), when && ` at ${dated(when)}`, "."];
}

/** After a backlog, an alert is recorded long after the time of its signal. */
export function changeWords(alert, recorded) {
  const isSeen = alert.state === "acknowledged";
  const isApart = !isSeen && Math.abs(Date.parse(recorded) - Date.parse(alert.time)) > APART_MS;
  return h("span", { class: "said" }, h("b", null, `${alert.state}: `), isSeen ? seenWords(alert) : microvolts(alert.message),
    isApart && h("span", { class: "when" }, ` In the signal, that is ${dated(alert.time)}.`));
}

export const acknowledgeButton = (row, alert) =>
  hasRole("nurse") && h("button", { type: "button", class: "primary", "data-key": `seen-${alert.id}`, click: () => acknowledge(row, alert) }, "Acknowledge");

export function unseenLink(unseen) {
  if (!unseen) return null;
  const [severity, link] = [unseen.severity ?? "urgent", { href: alertLink(unseen.id), "data-key": "unseen" }];
  const more = unseen.others ? ` and ${unseen.others.length} more` : "";
  if (unseen.retrospective) return h("a", { class: "unseen", ...link }, badge({ ...unseen, severity }), more);
  return h("a", { class: `badge ${severity} cleared unseen`, ...link }, `${severity === "urgent" ? "△" : "◇"} ${KINDS[unseen.kind]} ended unseen at ${timeOfDay(unseen.ended)}${more}`);
}

export const seenButton = (row, unseen) =>
  hasRole("nurse") && h("button", { type: "button", class: "mark-seen", "data-key": `seen-${unseen.id}`, click: () => markSeen(row, unseen) }, "Mark as seen");

export function openAlerts(row) {
  return worstFirst(row.alerts).map((alert) =>
    h("article", { class: `alert ${alert.severity}`, "data-kind": alert.kind },
      h("p", null, badge(alert), " ", alert.state === "raised" && h("span", { class: "when" }, `${alert.time ? dated(alert.time) : elapsed(alert.at_s)} `), microvolts(alert.message), " ", seenWords(alert)),
      h("div", { class: "tools" }, h("a", { href: alertLink(alert.id), "data-key": alert.id }, "See its ECG"), alert.state === "raised" && acknowledgeButton(row, alert))));
}

/** Name an alert's device and patient. For a patient who has left, it leads to their stay and not to the next wearer. */
export function wearerLink(feed, device, stay, patient) {
  const isPresent = !feed.service || feed.rows.get(device)?.stay === stay;
  return [
    h("a", { href: isPresent ? deviceLink(device) : reviewLink(device, { stay }) }, device), " ", h("bdi", { class: "patient" }, patient),
    !isPresent && [" ", h("span", { class: "tag" }, "Earlier wearer")],
  ];
}

/** A page of the log, narrowed by `query`. The newest page is read again when `update`'s key changes. */
export function alertLog(query, feed) {
  const [element, cursors] = [h("div"), [null]];
  let [readKey, readMs] = [null, 0];

  async function read() {
    const cursor = cursors.at(-1);
    readMs = Date.now();
    try {
      const page = await ask(`alerts?${new URLSearchParams({ ...query, limit: LOG_ROWS, ...(cursor && { cursor }) })}`);
      if (cursor === cursors.at(-1)) refill(element, [page, page.alerts.map(({ device }) => feed.rows.get(device)?.stay)], () => draw(page));
    } catch (failure) {
      readKey = null;
      refill(element, null, () => note(`The alerts cannot be read: ${failure.message}.`));
    }
  }

  function draw({ alerts, recorded, stays, patients, verdicts, next }) {
    const step = (text, move) => h("button", { type: "button", "data-key": text, click: () => (move(), read()) }, text);
    return [
      alerts.length ? h("ol", { class: "log" }, alerts.map((alert, i) => h("li", null,
        h("span", { class: "when" }, dated(recorded[i])),
        !query.device && h("span", null, wearerLink(feed, alert.device, stays[i], patients[i])),
        h("a", { href: alertLink(alert.id), "data-key": alert.id + alert.state }, badge(alert)),
        verdicts[i] && h("span", { class: "tag" }, VERDICT_WORDS[verdicts[i]]),
        changeWords(alert, recorded[i])))) : note(next ? "None among the latest." : "None."),
      h("div", { class: "tools pager" }, cursors.length > 1 && step("Newer", () => cursors.pop()), next && step("Older", () => cursors.push(next))),
    ];
  }

  return {
    element: fill(element, note("Loading…")),
    update(key) {
      if (key === readKey || cursors.length > 1 || Date.now() - readMs < LOG_REST_MS) return;
      readKey = key;
      read();
    },
  };
}

export function logPage(feed) {
  const log = alertLog({}, feed);
  const element = h("div", null, h("div", { class: "heading" }, h("h1", { tabindex: -1 }, "Alerts")), h("section", { class: "panel" }, log.element));
  // An alert may come and go between two looks at the ward, so the time counts too.
  return { title: "Alerts", element, update: () => log.update(`${feed.alertChanges} ${Math.floor(Date.now() / 15000)}`) };
}

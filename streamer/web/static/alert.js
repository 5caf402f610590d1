// One alert: what was seen when it was raised, and what has happened to it since.

import { ask, reviewLink } from "./api.js";
import { h, note, panel, refill } from "./dom.js";
import { exhibitOf } from "./exhibit.js";
import { alertKey } from "./feed.js";
import { noteLine, verdictPanel } from "./judging.js";
import { acknowledgeButton, changeWords, seenButton, wearerLink } from "./log.js";
import { medianBeats } from "./median.js";
import { stillStrips, tellingLeads } from "./strip.js";
import { KINDS, badge, clockOf, dated, profileWords } from "./words.js";

const SYMPTOM_STRIPS = { before: "Before the mark", onset: "At the mark", raised: "After the mark" };
const AWAITED_EVERY_MS = 3000;
const NOTES_EVERY_MS = 30000;

/** Return the link to the alert's onset on the review page. Without a date, `recorded` is the best guess. */
function onsetLink({ alert, stay, recorded }) {
  const at = new Date(Date.parse(alert.time ?? recorded) - 1000 * (alert.at_s - alert.onset_s)).toISOString();
  return h("a", { class: "screen", href: reviewLink(alert.device, { stay: alert.evidence.earlier_stay ?? stay, at, session: alert.session, at_s: alert.onset_s }) }, "Review the ECG around it");
}

function symptomExhibit({ strips, window }, clock, tools) {
  const names = Object.keys(strips);
  if (!names.length) return note("No ECG had been analysed around the mark, so there is no strip.");
  return [
    panel("strips", "ECG", stillStrips(names.map((name) => [SYMPTOM_STRIPS[name], strips[name]]), tellingLeads(window?.result), clock, (number) => tools(names[number]))),
    window?.median && panel("beats", "Median beat", medianBeats(window, clock)),
  ];
}

export function alertPage(feed, id) {
  const [title, story, action, evidence] = [h("h1", { tabindex: -1 }, "Alert"), h("div", null, note("Loading…")), h("div", { class: "tools" }), h("div")];
  const [earlier, judging] = [h("p", { class: "overlay" }), h("div")];
  const route = `alerts/${encodeURIComponent(id)}`;
  let [device, readKey, isAwaited, shown] = [null, null, false, null];

  async function read() {
    try {
      show(await ask(route));
    } catch (failure) {
      if (failure.status !== 404) readKey = null;
      if (!device) refill(story, failure.message, () => note(`This alert cannot be shown: ${failure.message}.`));
    }
  }

  function show({ changes, notes, patient, exhibit }) {
    const alert = changes.at(-1)?.alert ?? exhibit.alert;
    const clock = exhibit && clockOf(exhibit);
    device = alert.device;
    // A symptom's strips are stored once the ECG after the mark has arrived.
    isAwaited = alert.kind === "symptom" && !exhibit?.strips.raised;
    shown = { alert, patient, stay: changes[0]?.stay };
    showWearer();
    refill(story, [changes, notes, Boolean(exhibit)], () => h("article", { class: `alert ${alert.severity}` }, h("div", null,
      h("p", null, badge(alert), exhibit && [` ${alert.kind === "symptom" ? "Marked" : "Onset"} at ${clock.full(exhibit.onset_clock_s)} (${clock.name}). `, h("bdi", null, profileWords(exhibit.profile))]),
      changes[0] && h("p", null, onsetLink(changes[0])),
      h("ol", { class: "log" }, (changes.length ? changes : [{ alert }]).map((each) =>
        h("li", null, h("span", { class: "when" }, dated(each.recorded)), changeWords(each.alert, each.recorded))), notes.map(noteLine))), action));
    const download = (strip, form, text) => h("a", { class: "screen", href: `api/${route}/${strip}.${form}`, download: true, "aria-label": `Download ${text}: ${strip}` }, text);
    refill(evidence, exhibit && Object.keys(exhibit.strips), () =>
      exhibit ? (alert.kind === "symptom" ? symptomExhibit : exhibitOf)(exhibit, clock, (strip) => [download(strip, "edf", "EDF"), download(strip, "zip", "WFDB")]) : note(isAwaited ? "It has no strips. They appear here once the ECG around the mark has arrived." : "Its strips are not kept."));
  }

  function showWearer() {
    const [{ alert, patient, stay }, row] = [shown, feed.rows.get(device)];
    const isEarlier = Boolean(feed.service) && row?.stay !== stay;
    refill(title, [patient, isEarlier], () => [`${KINDS[alert.kind]}: `, wearerLink(feed, device, stay, patient)]);
    refill(earlier, [isEarlier, row?.patient], () => isEarlier && ["This alert is about an earlier wearer. ", row?.patient && [`${device} is now worn by `, h("bdi", null, row.patient), "."]]);
    refill(judging, Boolean(feed.service), () => stay !== undefined && verdictPanel(alert, read));
  }

  function update() {
    const row = feed.rows.get(device);
    if (shown) showWearer();
    const open = row?.alerts.find((alert) => alert.id === id);
    const isUnseen = row?.unseen?.id === id;
    refill(action, [open?.state, isUnseen], () => (open ? open.state === "raised" && acknowledgeButton(row, open) : isUnseen && seenButton(row, row.unseen)));
    const key = `${alertKey(row)} ${isUnseen} ${Math.floor(Date.now() / (isAwaited ? AWAITED_EVERY_MS : NOTES_EVERY_MS))}`;
    if (key === readKey || feed.isLost) return;
    readKey = key;
    read();
  }

  return { title: "Alert", element: h("div", null, title, earlier, story, evidence, judging), update };
}

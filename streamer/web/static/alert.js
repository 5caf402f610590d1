// One alert: what was seen when it was raised, and what has happened to it since.

import { ask, deviceLink } from "./api.js";
import { fill, h, note, refill } from "./dom.js";
import { exhibitOf } from "./exhibit.js";
import { alertKey } from "./feed.js";
import { acknowledgeButton, changeWords } from "./log.js";
import { KINDS, badge, clockOf, dated, profileWords } from "./words.js";

export function alertPage(feed, id) {
  const [title, story, action, evidence] = [h("h1", { tabindex: -1 }, "Alert"), h("div", null, note("Loading…")), h("div", { class: "tools" }), h("div")];
  const route = `alerts/${encodeURIComponent(id)}`;
  let [device, readKey] = [null, null];

  async function read() {
    try {
      show(await ask(route));
    } catch (failure) {
      if (failure.status !== 404) readKey = null;
      if (!device) fill(story, note(`This alert cannot be shown: ${failure.message}.`));
    }
  }

  function show({ changes, exhibit }) {
    const alert = changes.at(-1)?.alert ?? exhibit.alert;
    const clock = exhibit && clockOf(exhibit);
    device = alert.device;
    refill(title, 0, () => [`${KINDS[alert.kind]}: `, h("a", { href: deviceLink(device) }, device), " ", h("bdi", { class: "patient" }, exhibit?.profile.patient)]);
    fill(story, h("article", { class: `alert ${alert.severity}` }, h("div", null,
      h("p", null, badge(alert), exhibit && [` Onset at ${clock.full(exhibit.onset_clock_s)} (${clock.name}). `, h("bdi", null, profileWords(exhibit.profile))]),
      h("ol", { class: "log" }, (changes.length ? changes : [{ alert }]).map((each) =>
        h("li", null, h("span", { class: "when" }, dated(each.recorded)), changeWords(each.alert, each.recorded))))), action));
    const download = (strip, form, text) => h("a", { class: "screen", href: `api/${route}/${strip}.${form}`, download: true, "aria-label": `Download ${text}: ${strip}` }, text);
    refill(evidence, Boolean(exhibit), () =>
      exhibit ? exhibitOf(exhibit, clock, (strip) => [download(strip, "edf", "EDF"), download(strip, "zip", "WFDB")]) : note("Its strips are not kept."));
  }

  function update() {
    const row = feed.rows.get(device);
    const open = row?.alerts.find((alert) => alert.id === id);
    refill(action, open?.state ?? null, () => open?.state === "raised" && acknowledgeButton(row, open));
    if (alertKey(row) === readKey || feed.isLost) return;
    readKey = alertKey(row);
    read();
  }

  return { title: "Alert", element: h("div", null, title, story, evidence), update };
}

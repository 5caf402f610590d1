// One patient, live.

import { ask, deviceRoute, reviewLink } from "./api.js";
import { admit, pauseAlerts, resumeAlerts, setLimits, settingTags } from "./care.js";
import { facts, fill, h, note, panel, refill } from "./dom.js";
import { alertKey } from "./feed.js";
import { variability } from "./hrv.js";
import { liveEcg } from "./live.js";
import { alertLog, openAlerts, seenButton, unseenLink } from "./log.js";
import { loopsPanel } from "./loops.js";
import { medianBeats } from "./median.js";
import { discharge, resetBaseline } from "./orders.js";
import { paperScores } from "./papers.js";
import { rhythmTotals } from "./rhythm.js";
import { tellingLeads } from "./strip.js";
import { trendsPanel } from "./trends.js";
import { hasRole } from "./user.js";
import { verdictOf } from "./verdict.js";
import { VITAL_NAMES, vitalsOf } from "./vitals.js";
import { clockOf, profileWords } from "./words.js";

const VIEW_LATE_MS = 5000;

export function patientPage(feed, device) {
  const [name, body] = [h("bdi", { class: "patient" }), h("div")];
  const element = h("div", null, h("h1", { tabindex: -1 }, device, " ", name), body);
  let stay = null;

  function update() {
    const row = feed.rows.get(device);
    refill(name, row?.patient ?? null, () => row?.patient);
    // Nothing of one wearer is left on the page of the next.
    refill(body, [row?.stay, !feed.service], () => {
      stay = row && stayOf(feed, row);
      return stay?.element ?? note(feed.service ? "The service has had nothing from this device." : "Loading…");
    });
    stay?.update(row);
  }

  return { title: device, element, update };
}

function stayOf(feed, { device, stay }) {
  const [live, trends, loops, log] = [liveEcg(), trendsPanel(), loopsPanel(), alertLog({ device, stay }, feed)];
  const [profile, vitals, alerts, beats, verdict, hrv, rhythm, settings] = Array.from({ length: 8 }, () => h("div"));
  const asOf = h("p", { class: "overlay" });
  const order = (text, give) => hasRole("nurse") && h("button", { type: "button", "data-key": text, click: () => give(row) }, text);
  const orders = h("div", { class: "tools" });
  const element = h("div", null,
    h("div", { class: "heading" }, profile, orders),
    settings, alerts, vitals, live.element, asOf, panel("beats", "Median beat", beats), trends.element, panel("rhythm", "Rhythm during this stay", rhythm),
    h("div", { class: "columns" }, loops.element, panel("verdict", "Why this score", verdict)),
    h("div", { class: "columns" }, panel("history", "This patient's alerts", log.element), panel("hrv", "Heart-rate variability", hrv)));
  let [row, shownRow, wantedMs, isAsking, shownAlerts, leads, until] = [null, null, null, false, null, [], null];

  async function fetchView() {
    const asked = row;
    isAsking = true;
    try {
      const view = await ask(deviceRoute(device, "view"));
      if (view.stay === stay) show(view, asked);
    } catch {
      // The next update asks again, and says so if this goes on.
    } finally {
      isAsking = false;
    }
  }

  function show(view, asked) {
    const [clock, window] = [clockOf(view), view.window];
    // The leads change with the alerts, and not with each window.
    const isNews = alertKey(asked) !== shownAlerts;
    if (isNews) leads = tellingLeads(window?.result);
    [shownRow, wantedMs, shownAlerts, until] = [asked, null, alertKey(asked), window && clock.full(view.clock_s)];
    fill(profile, h("bdi", null, [profileWords(view.profile), asked.ward].filter(Boolean).join(", ")));
    live.add(view.strips.latest, clock, feed.service.hop_s, leads, isNews);
    fill(beats, window ? medianBeats(window, clock) : note("No window has been analysed yet."));
    trends.show(view, clock, window?.threshold, false);
    fill(rhythm, rhythmTotals(view.rhythm));
    loops.show(window);
    fill(verdict, verdictOf(window), paperScores(view));
    fill(hrv, variability(view, clock, hrv.clientWidth));
  }

  return {
    element,
    update(newRow) {
      row = newRow;
      if (row !== shownRow) wantedMs ??= Date.now();
      if (row !== shownRow && !isAsking && !feed.isLost) fetchView();
      const staleness = feed.staleness(row);
      const isLate = wantedMs !== null && Date.now() - wantedMs > VIEW_LATE_MS;
      const doubt = staleness ?? (isLate ? "The service does not send the ECG" : null);
      live.setStale(doubt && `Not live. ${doubt}.`);
      refill(asOf, [doubt && until], () => doubt && until && `What follows is as of ${until}.`);
      const figures = vitalsOf(row, staleness);
      refill(vitals, figures, () => facts(Object.entries(VITAL_NAMES).map(([key, title]) => [title, figures[key]])));
      refill(orders, row.paused_until !== null, () => [
        h("a", { href: reviewLink(device, { stay }) }, "Review"), order("Limits", () => setLimits(feed, row)), order("Pause alerts", pauseAlerts),
        row.paused_until !== null && order("Resume alerts", resumeAlerts),
        order("Reset baseline", resetBaseline), order("Admit", () => admit(feed, row)), order("Discharge", discharge),
      ]);
      refill(settings, [row.limits, row.muted, row.paused, row.paused_until], () => settingTags(row));
      refill(alerts, [row.alerts, row.unseen], () => [openAlerts(row), unseenLink(row.unseen), row.unseen && seenButton(row, row.unseen)]);
      trends.setSilence(feed.silentS(row));
      log.update(`${alertKey(row)} ${Math.floor(Date.now() / 15000)}`);
    },
  };
}

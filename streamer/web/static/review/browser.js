// Browsing one stay: the day, its overview, and the moment whose ECG is on show.

import { reviewLink } from "../api.js";
import { choice, fill, h, note, panel } from "../dom.js";
import { timeOfDay } from "../words.js";
import { downloadPanel } from "./download.js";
import { eventList, extremeButtons } from "./events.js";
import { overviewChart } from "./overview.js";
import { dayOf, isoTime, parseTime, typedTime } from "./times.js";
import { ecgViewer } from "./viewer.js";

const HOUR_S = 3600;
const EDGE_S = 7; // how far inside a span it opens, so that the first page is full
const ADDRESS_REST_MS = 300; // browsers limit how often a page may change its address

/** `kept` is the span of the kept ECG, or null. `wearer` returns the words that say whose it is. */
export function stayBrowser(routes, kept, wearer) {
  let [atS, day, dayOverview, hour, isZoomed, addressTimer] = [null, null, null, null, false, null];
  const requests = { day: null, hour: null };
  const [extremes, events, reports] = [h("div", { class: "tools extremes" }), h("div"), h("div", { class: "tools" })];
  const downloads = downloadPanel(routes);
  const chart = overviewChart(open);
  const viewer = ecgViewer(routes, wearer, goTo, (span) => downloads.setSpan("page", span));

  const date = h("input", { type: "date", required: true, min: "1970-01-02", max: "9998-12-31", change: () => date.validity.valid && goToDay(parseTime(`${date.value}T12:00`)) });
  const [dayBefore, dayAfter] = [["Previous day", "←", () => day.fromS - 1], ["Next day", "→", () => day.toS]].map(([name, text, withinS]) =>
    h("button", { type: "button", "aria-label": name, title: name, click: () => goToDay(withinS()) }, text));
  const time = h("input", { class: "time", placeholder: "03:12", autocomplete: "off", input: () => time.setCustomValidity("") });
  const zoom = choice("Span of the overview", [[false, "Day"], [true, "Hour"]], false, (value) => {
    [isZoomed, hour] = [value, null];
    showOverview();
  });
  const element = h("div", null,
    panel("overview", "Overview",
      h("div", { class: "tools" },
        h("span", { class: "together" }, dayBefore, h("label", null, h("span", { class: "unshown" }, "Date"), date), dayAfter),
        h("form", { class: "together", submit: goToTypedTime }, h("label", null, "Time ", time), h("button", null, "Go")), zoom),
      chart.element, extremes),
    viewer.element,
    h("div", { class: "columns" }, panel("events", "The day's symptoms, alerts and gaps", events), h("div", null, downloads.element, panel("reports", "Report", reports))));
  downloads.setSpan("stay", kept);

  /** Return the part of a span that lies within the kept ECG. Results outlast the ECG, so without any it is the whole span. */
  function keptPart({ fromS, toS }) {
    const part = kept && { fromS: Math.max(fromS, kept.fromS), toS: Math.min(toS, kept.toS) };
    return part && part.fromS < part.toS ? part : { fromS, toS };
  }

  function goToDay(withinS) {
    const { fromS, toS } = keptPart(dayOf(withinS));
    goTo(Math.min(fromS + EDGE_S, (fromS + toS) / 2));
  }

  function goToTypedTime(event) {
    event.preventDefault();
    const typedS = typedTime(time.value, day.date);
    time.setCustomValidity(typedS === null ? "Give a time of this day, such as 03:12 or 15:40:30." : "");
    if (time.reportValidity()) open(typedS);
  }

  function open(newAtS) {
    goTo(newAtS);
    viewer.focus();
  }

  function goTo(newAtS, { isPaging = false } = {}) {
    atS = newAtS;
    time.value = timeOfDay(atS);
    time.setCustomValidity("");
    viewer.show(atS, isPaging);
    chart.setMoment(atS);
    if (dayOf(atS).date !== day?.date) showDay();
    else if (isZoomed) showOverview();
    clearTimeout(addressTimer);
    addressTimer = setTimeout(() => element.isConnected && history.replaceState(null, "", reviewLink(routes.device, { stay: routes.stay, at: isoTime(atS) })), ADDRESS_REST_MS);
  }

  /** Return a span's overview or `failure`, or null if a later request has taken this one's place. */
  async function read(name, span) {
    requests[name]?.abort();
    const mine = new AbortController();
    requests[name] = mine;
    const outcome = await routes.overview(span, mine.signal).catch((failure) => ({ failure }));
    return mine.signal.aborted ? null : outcome;
  }

  async function showDay() {
    [day, dayOverview] = [dayOf(atS), null];
    viewer.setDay(null);
    const span = keptPart(day);
    if (date.value !== day.date) date.value = day.date;
    [dayBefore.disabled, dayAfter.disabled] = [!kept || day.fromS <= kept.fromS, !kept || day.toS >= kept.toS];
    const report = (text, covered) => covered && h("a", { class: "button", href: routes.link("report.pdf", covered), download: true }, text);
    fill(reports, report("PDF of the day", span), report("PDF of the stay", kept));
    downloads.setSpan("day", span);
    fill(events, note("Loading…"));
    showOverview();
    const outcome = await read("day", span);
    if (!outcome) return;
    dayOverview = outcome;
    fill(events, outcome.failure ? failureWords(outcome.failure, showDay) : eventList(outcome, open));
    if (!outcome.failure) viewer.setDay(outcome);
    showOverview();
  }

  async function showOverview() {
    if (!isZoomed) return draw(dayOverview, showDay);
    if (hour && atS >= hour.fromS && atS <= hour.toS) return;
    const middleS = 60 * Math.round(atS / 60);
    const asked = { fromS: middleS - HOUR_S / 2, toS: middleS + HOUR_S / 2 };
    hour = asked;
    draw(null);
    const outcome = await read("hour", keptPart(asked));
    if (hour !== asked) return;
    if (outcome.failure) hour = null;
    draw(outcome, showOverview);
  }

  function draw(outcome, retry) {
    fill(extremes, outcome && !outcome.failure && extremeButtons(outcome, open));
    if (!outcome) chart.say("Loading…");
    else if (outcome.failure) chart.say(failureWords(outcome.failure, retry));
    else chart.show(outcome);
  }

  return {
    element,
    press: viewer.press,
    /** Open a moment, or the end of the kept ECG. The element must be on the page, to be measured. */
    start(firstS) {
      if (firstS !== null) open(firstS);
      else goTo(kept ? Math.max(kept.toS - EDGE_S, (kept.fromS + kept.toS) / 2) : Date.now() / 1000);
    },
    get atS() {
      return atS;
    },
  };
}

function failureWords({ message }, retry) {
  return [`The overview cannot be read: ${message}. `, h("button", { type: "button", click: retry }, "Try again")];
}

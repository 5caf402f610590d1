// The review page: which patient's stay on a device is browsed, and from which moment.

import { ask, deviceLink, deviceRoute, reviewLink } from "../api.js";
import { fill, h, note, refill } from "../dom.js";
import { clockOf } from "../words.js";
import { stayBrowser } from "./browser.js";
import { StayRoutes } from "./stay.js";
import { clockNear, parseTime } from "./times.js";

const NEAR_RESULTS_S = 60;

/** `query` may have `stay`, and `at` in ISO 8601. With `session` and `at_s`, those are tried first. */
export function reviewPage(feed, device, query) {
  const [name, tools, warning, span, body] = [h("bdi", { class: "patient" }), h("div", { class: "tools" }), h("p", { class: "overlay earlier" }), h("div"), h("div", null, note("Loading…"))];
  const title = h("h1", { tabindex: -1 }, "Review: ", h("a", { href: deviceLink(device) }, device), " ", name);
  const element = h("div", { class: "review", tabindex: -1, keydown: (event) => browser?.press(event) }, h("div", { class: "heading" }, title, tools), warning, span, body);
  const wearer = h("span", { class: "wearer" });
  let [stay, browser] = [null, null];

  async function read(stayNumber, findMoment) {
    try {
      const { stays } = await ask(deviceRoute(device, "stays"));
      stay = stays.findLast((each) => (stayNumber === null ? each.is_present : String(each.stay) === stayNumber));
      fill(tools, stayChoice(device, stays, stay), stay && h("button", { type: "button", click: refresh }, "Refresh"));
      if (!stay) return fill(body, note(stayNumber === null ? "This device has no patient now." : "Nothing is kept of that stay."));
      const routes = new StayRoutes(device, stay.stay);
      const atS = await findMoment(routes);
      if (!element.isConnected) return;
      browser = stayBrowser(routes, keptSpan(stay), () => wearer);
      fill(name, stay.patient);
      fill(span, note(keptWords(stay)));
      fill(body, browser.element);
      update();
      browser.start(atS);
    } catch (failure) {
      const again = h("button", { type: "button", click: () => read(stayNumber, findMoment) }, "Try again");
      browser = null;
      fill(body, note(`This device cannot be reviewed: ${failure.message}. `, again));
    }
  }

  function refresh() {
    const atS = browser?.atS ?? null;
    read(String(stay.stay), () => atS);
  }

  /** The patient may leave while the page is open. */
  function update() {
    if (!stay) return;
    const isEarlier = !stay.is_present || feed.rows.get(device)?.stay > stay.stay;
    refill(warning, isEarlier, () => isEarlier && `An earlier wearer. This stay has ended, and is not what ${device} records now.`);
    refill(wearer, [isEarlier, stay.patient], () => [h("bdi", null, stay.patient), isEarlier && h("b", { class: "earlier-tag" }, "Earlier wearer")]);
  }

  read(query.get("stay"), (routes) => linkedMoment(routes, query));
  return { title: `Review ${device}`, element, update };
}

/** An alert of signal without a date knows only its session's seconds, so a result must place it. */
async function linkedMoment(routes, query) {
  const [session, ownS] = [query.get("session"), Number(query.get("at_s") ?? NaN)];
  if (session && Number.isFinite(ownS)) {
    const near = await routes.results({ session, fromS: Math.max(0, ownS - NEAR_RESULTS_S), toS: ownS + NEAR_RESULTS_S });
    const result = near.find((each) => each.end_s >= ownS) ?? near.at(-1);
    if (result) return result.originS + ownS;
  }
  const atS = parseTime(query.get("at"));
  if (atS === null && query.has("at")) throw new Error("the time in its address is not ISO 8601");
  return atS;
}

const keptSpan = ({ from_unix_s: fromS, to_unix_s: toS }) => (fromS === null ? null : { fromS, toS });
const toMinute = (unixS) => clockNear(unixS).full(unixS).slice(0, -3);

function keptWords({ from_unix_s: fromS, to_unix_s: toS, utc_offset_min: offsetMin }) {
  if (fromS === null) return "No ECG is kept of this stay.";
  const [zone, ownZone] = [undefined, offsetMin ?? undefined].map((offset) => clockOf({ origin_unix_s: 0, clock_s: toS }, offset).name);
  const other = ownZone === zone ? "" : ` The patient's own zone is ${ownZone}.`;
  return `ECG is kept from ${toMinute(fromS)} to ${toMinute(toS)}. Times are in ${zone}.${other} This page does not update itself.`;
}

function stayChoice(device, stays, chosen) {
  const words = ({ patient, is_present: isPresent, from_unix_s: fromS }) =>
    `${isPresent ? "Present" : "Earlier"}: ${patient ?? "unnamed"}, ${fromS === null ? "no ECG kept" : `from ${toMinute(fromS)}`}`;
  const change = (event) => location.assign(reviewLink(device, { stay: event.target.value }));
  return h("label", { class: "stays" }, "Stay ", h("select", { change },
    !chosen && h("option", { selected: true, disabled: true }, "Choose one"),
    stays.toReversed().map((each) => h("option", { value: each.stay, selected: each === chosen }, words(each)))));
}

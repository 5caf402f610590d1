// The dashboard: which page shows, and what stands above every page.

import { alertPage } from "./alert.js";
import { deviceLink } from "./api.js";
import { auditPage } from "./audit.js";
import { BEHIND_WORDS, behindWords } from "./behind.js";
import { fill, h, refill } from "./dom.js";
import { Feed } from "./feed.js";
import { queuePage } from "./judging.js";
import { logPage } from "./log.js";
import { patientPage } from "./patient.js";
import { reviewPage } from "./review/page.js";
import { enterPlace, leavePlace, watchScrolling } from "./scrolling.js";
import { alarmSound } from "./sound.js";
import { hasLeft, hasRole } from "./user.js";
import { wardPage } from "./ward.js";
import { timeOfDay } from "./words.js";

const NAMED_DEVICES = 3;

function startDashboard() {
  const [main, trouble, urgent, pulse] = ["main", "#trouble", "#urgent", "#pulse"].map((query) => document.querySelector(query));
  const behindFigures = h("span", { "aria-live": "off" });
  const feed = new Feed();
  const ward = wardPage(feed);
  const sound = alarmSound(feed, document.querySelector("#sound"));
  let page = ward;

  function navigate() {
    for (const dialog of document.querySelectorAll("dialog")) dialog.remove();
    leavePlace();
    ward.leave();
    const [, place, name, query] = /^#\/(\w+)(?:\/([\w:-]+))?(?:\?(.*))?$/.exec(location.hash.replaceAll(/%3A/gi, ":")) ?? [];
    if (place === "device" && name) page = patientPage(feed, name);
    else if (place === "alert" && name) page = alertPage(feed, name);
    else if (place === "review" && name) page = reviewPage(feed, name, new URLSearchParams(query));
    else if (place === "audit" && hasRole("admin")) page = auditPage();
    else if (place === "verdicts") page = queuePage(feed);
    else page = place === "alerts" ? logPage(feed) : ward;
    fill(main, page.element);
    update();
    main.querySelector("h1").focus({ preventScroll: true });
    enterPlace();
  }

  function update() {
    if (hasLeft()) return void (document.title = "Signed out · ECG");
    if (page === ward && location.hash === "#/audit" && hasRole("admin")) return navigate();
    const words = troubleWords(feed);
    const behind = words ? null : behindWords(feed.service?.behind);
    document.body.classList.toggle("lost", feed.isLost);
    // A screen reader announces the banner once, and not again for each new figure.
    refill(trouble, [words, Boolean(behind)], () => words ?? (behind && [BEHIND_WORDS, " ", behindFigures]));
    refill(behindFigures, behind, () => behind);
    refill(pulse, [words, behind, feed.heardMs], () => feed.heardMs && `${feed.isLost ? "Last heard" : words ? "Not monitoring at" : behind ? "Behind at" : "Live"} ${timeOfDay(feed.heardMs / 1000)}`);
    sound(Boolean(words), Boolean(behind));
    const isUnseen = ({ severity, state }) => severity === "urgent" && state === "raised";
    const devices = [...feed.rows.values()].filter((row) => row.alerts.some(isUnseen)).map((row) => row.device).sort();
    refill(urgent, devices, () => devices.length > 0 && [
      "▲ Urgent:", devices.slice(0, NAMED_DEVICES).map((device) => h("a", { href: deviceLink(device), "data-key": device }, device)),
      devices.length > NAMED_DEVICES && h("a", { href: "#/", "data-key": "more", click: showWard }, `and ${devices.length - NAMED_DEVICES} more`),
    ]);
    document.title = `${words ? "NOT LIVE · " : behind ? "LATE · " : ""}${devices.length ? `(${devices.length} urgent) ` : ""}${page.title} · ECG`;
    page.update();
  }

  function showWard() {
    ward.showAll();
    if (page === ward) scrollTo(0, 0);
  }

  document.querySelector("nav a").addEventListener("click", showWard);
  watchScrolling();
  addEventListener("hashchange", navigate);
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || page !== ward || event.target.matches("input, dialog *")) return;
    event.preventDefault();
    document.querySelector("#search").focus();
  });
  navigate();
  feed.run(update);
}

function troubleWords({ isLost, failure, service }) {
  if (failure?.status) return `The service is not monitoring: ${failure.message}. Nothing on this page is current.`;
  if (isLost) return "Connection lost. Nothing on this page is current, and new alerts will not show.";
  return service?.problem ? `The service is not monitoring: ${service.problem}.` : null;
}

startDashboard();

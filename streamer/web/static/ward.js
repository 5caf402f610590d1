// The ward: every device, those that need attention first.

import { deviceLink } from "./api.js";
import { admit, settingTags } from "./care.js";
import { h, refill } from "./dom.js";
import { seenButton, unseenLink } from "./log.js";
import { searchFor } from "./search.js";
import { hasRole } from "./user.js";
import { NEEDS, NOT_MONITORED, VITAL_NAMES, isUnmonitored, needOf, vitalsOf } from "./vitals.js";
import { KINDS, badge, worstFirst } from "./words.js";

const PAGE_ROWS = 50;
const SEARCH_OLD_MS = 30000;
const byName = new Intl.Collator("en", { numeric: true }).compare;
const urgentIds = ({ alerts }) => alerts.filter(({ severity, state }) => severity === "urgent" && state === "raised").map(({ id }) => id);

export function wardPage(feed) {
  let [page, lines, typedMs, knownUrgent] = [0, new Map(), 0, new Set()];
  const turnTo = (number) => ((page = number), update());
  const search = h("input", { type: "search", id: "search", placeholder: "Device, patient or alert", autocomplete: "off", input: startSearch });
  const [counts, hiding, tools, body, pager] = [h("p", { class: "counts" }), h("p", { class: "overlay" }), h("span"), h("tbody"), h("div", { class: "tools pager" })];
  const titles = ["Attention", "Device and patient", ...Object.values(VITAL_NAMES), "Alerts"];
  const element = h("div", null,
    h("div", { class: "heading" }, h("h1", { tabindex: -1 }, "Ward"), counts, tools, h("label", { class: "search" }, "Search ", search)), hiding,
    h("table", { class: "ward" }, h("thead", null, h("tr", null, titles.map((title) => h("th", { scope: "col" }, title)))), body),
    pager);

  function startSearch() {
    [typedMs, knownUrgent] = [Date.now(), new Set([...feed.rows.values()].flatMap(urgentIds))];
    turnTo(0);
  }

  function showAll() {
    search.value = "";
    turnTo(0);
  }

  function update() {
    const entries = [...feed.rows.values()].map((row) => {
      const staleness = feed.staleness(row);
      // A device that nobody monitors says so beside whatever else it needs.
      const needs = [...new Set([needOf(row, staleness), ...(isUnmonitored(row, staleness) ? [NOT_MONITORED] : [])])];
      return { row, staleness, needs };
    });
    const tally = NEEDS.map((_, need) => entries.filter(({ needs }) => needs.includes(need)).length);
    refill(counts, tally, () => NEEDS.map(([name, words], need) => tally[need] > 0 && h("span", { class: `need ${name}` }, `${words}: ${tally[need]}`)));
    refill(tools, hasRole("nurse"), () => hasRole("nurse") && h("button", { type: "button", click: () => admit(feed) }, "Admit a patient"));

    const matches = new Set(searchFor(search.value, entries, ({ row, needs }) =>
      [row.device, row.patient, row.ward, ...needs.map((need) => NEEDS[need][1]), ...row.alerts.map(({ kind }) => KINDS[kind])]));
    // Only a search that has just been typed can hide an urgent alert, and only one that was there then.
    const isOld = Date.now() - typedMs > SEARCH_OLD_MS;
    const found = entries.filter((entry) => matches.has(entry) || urgentIds(entry.row).some((id) => isOld || !knownUrgent.has(id)));
    const [added, hidden] = [found.length - matches.size, tally[0] - found.filter(({ needs }) => needs[0] === 0).length];
    refill(hiding, [added, hidden], () => added + hidden > 0 && [
      hidden > 0 && `This search hides ${hidden} urgent. `, added > 0 && `Shown although the search does not match: ${added} urgent. `,
      h("button", { type: "button", click: showAll }, "Clear the search"),
    ]);
    found.sort((a, b) => a.needs[0] - b.needs[0] || byName(a.row.device, b.row.device));
    const pages = Math.ceil(found.length / PAGE_ROWS);
    page = Math.max(0, Math.min(page, pages - 1));
    showLines(found.slice(page * PAGE_ROWS, (page + 1) * PAGE_ROWS));

    const step = (text, by) => h("button", { type: "button", "data-key": text, disabled: page + by < 0 || page + by >= pages, click: () => turnTo(page + by) }, text);
    const range = `${page * PAGE_ROWS + 1} to ${Math.min(found.length, (page + 1) * PAGE_ROWS)} of ${found.length}`;
    const summary = found.length ? range : entries.length ? "No device matches." : feed.service ? (feed.service.user.wards ? "No device is on your wards." : "No device has sent anything yet.") : "Loading…";
    refill(pager, [summary, pages], () => [pages > 1 && step("Previous", -1), h("span", null, summary), pages > 1 && step("Next", 1)]);
  }

  function showLines(entries) {
    const focused = document.activeElement;
    const kept = lines;
    lines = new Map(entries.map(({ row }) => [row.device, kept.get(row.device) ?? h("tr", { "data-device": row.device })]));
    for (const [device, line] of kept) if (!lines.has(device)) line.remove();
    entries.forEach((entry, place) => {
      const line = lines.get(entry.row.device);
      describe(line, entry);
      if (body.children[place] !== line) body.insertBefore(line, body.children[place]);
    });
    if (focused !== document.activeElement && body.contains(focused)) focused.focus({ preventScroll: true });
  }

  return { title: "Ward", element, update, showAll, leave: () => void (typedMs = 0) };
}

function describe(line, { row, staleness, needs }) {
  if (!line.children.length) {
    line.append(h("td", { class: "attention" }), h("th", { scope: "row" }), ...Object.entries(VITAL_NAMES).map(([key, name]) => h("td", { class: key, "data-name": name })), h("td", { class: "open" }));
  }
  const [attention, name, ...cells] = line.children;
  const { unseen } = row;
  line.className = `${NEEDS[needs[0]][0]} ${staleness ? "stale" : ""}`;
  refill(attention, needs, () => needs.map((need) => h("span", { class: `need ${NEEDS[need][0]}` }, NEEDS[need][1])));
  refill(name, [row.patient, row.ward], () => [
    h("a", { href: deviceLink(row.device), "data-key": "link" }, h("b", { title: row.device }, row.device), " ", h("bdi", { class: "patient" }, row.patient)),
    row.ward && h("bdi", { class: "when" }, row.ward),
  ]);
  Object.values(vitalsOf(row, staleness)).forEach((text, i) => refill(cells[i], text, () => text));
  refill(cells.at(-1), [row.alerts, unseen, row.stay, row.patient, row.limits, row.muted, row.paused, row.paused_until], () =>
    [worstFirst(row.alerts).map(badge), unseenLink(unseen), unseen && seenButton(row, unseen), settingTags(row)]);
}

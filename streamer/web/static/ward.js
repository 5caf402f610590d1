// The ward: every device, those that need attention first.

import { deviceLink } from "./api.js";
import { h, refill } from "./dom.js";
import { seenButton, unseenLink } from "./log.js";
import { NEEDS, VITAL_NAMES, needOf, vitalsOf } from "./vitals.js";
import { KINDS, badge, worstFirst } from "./words.js";

const PAGE_ROWS = 50;
const byName = new Intl.Collator("en", { numeric: true }).compare;
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();

export function wardPage(feed) {
  let [page, lines] = [0, new Map()];
  const turnTo = (number) => ((page = number), update());
  const search = h("input", { type: "search", id: "search", placeholder: "Device, patient or alert", autocomplete: "off", input: () => turnTo(0) });
  const [counts, body, pager] = [h("p", { class: "counts" }), h("tbody"), h("div", { class: "tools pager" })];
  const titles = ["Attention", "Device and patient", ...Object.values(VITAL_NAMES), "Open alerts"];
  const element = h("div", null,
    h("div", { class: "heading" }, h("h1", { tabindex: -1 }, "Ward"), counts, h("label", { class: "search" }, "Search ", search)),
    h("table", { class: "ward" }, h("thead", null, h("tr", null, titles.map((title) => h("th", { scope: "col" }, title)))), body),
    pager);

  function update() {
    const entries = [...feed.rows.values()].map((row) => {
      const [staleness, unseen] = [feed.staleness(row), feed.unseen(row)];
      // Nobody had a chance to see an alert from late data, so it ranks as an open warning does.
      const alerts = unseen?.retrospective || unseen?.others ? [...row.alerts, { severity: "warning", state: "raised" }] : row.alerts;
      return { row, staleness, unseen, need: needOf({ ...row, alerts }, staleness, unseen) };
    });
    const tally = NEEDS.map((_, need) => entries.filter((entry) => entry.need === need).length);
    refill(counts, tally, () => NEEDS.map(([name, words], need) => tally[need] > 0 && h("span", { class: `need ${name}` }, `${words}: ${tally[need]}`)));

    const words = folded(search.value).split(/\s+/).filter(Boolean);
    const found = entries.filter(({ row, need }) => {
      const text = words.length && folded([row.device, row.patient, NEEDS[need][1], ...row.alerts.map(({ kind }) => KINDS[kind])].join(" "));
      return words.every((word) => text.includes(word));
    });
    found.sort((a, b) => a.need - b.need || byName(a.row.device, b.row.device));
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

  return { title: "Ward", element, update };
}

function describe(line, { row, staleness, unseen, need }) {
  if (!line.children.length) {
    line.append(h("td", { class: "attention" }), h("th", { scope: "row" }), ...Object.entries(VITAL_NAMES).map(([key, name]) => h("td", { class: key, "data-name": name })), h("td", { class: "open" }));
  }
  const [attention, name, ...cells] = line.children;
  line.className = `${NEEDS[need][0]} ${staleness ? "stale" : ""}`;
  refill(attention, need, () => h("span", { class: `need ${NEEDS[need][0]}` }, NEEDS[need][1]));
  refill(name, row.patient, () => h("a", { href: deviceLink(row.device), "data-key": "link" }, h("b", null, row.device), " ", h("bdi", { class: "patient" }, row.patient)));
  Object.values(vitalsOf(row, staleness)).forEach((text, i) => refill(cells[i], text, () => text));
  refill(cells.at(-1), [row.alerts, unseen, row.stay, row.patient], () => [worstFirst(row.alerts).map(badge), unseenLink(unseen), unseen && seenButton(row, unseen)]);
}

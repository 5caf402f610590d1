// Downloading any span of a stay's ECG.

import { fill, h, note, panel } from "../dom.js";
import { lasting } from "../words.js";
import { localTime, parseTime } from "./times.js";

const SPAN_NAMES = { page: "The ECG on show", day: "The day", stay: "The whole stay", other: "Other times" };
const FILE_FORMATS = { edf: "EDF+", wfdb: "WFDB" };

export function downloadPanel(routes) {
  const spans = {};
  const which = h("select", { change: showSpan }, Object.entries(SPAN_NAMES).map(([value, name]) => h("option", { value }, name)));
  const [from, to] = [0, 1].map(() => h("input", { type: "datetime-local", step: 1, input: takeTypedSpan }));
  const links = h("div", { class: "tools" });
  const problem = h("p", { class: "problem", role: "alert" });
  const element = panel("download", "Download",
    h("div", { class: "fields" }, h("label", null, "Span ", which), h("label", null, "From ", from), h("label", null, "To ", to)),
    links, problem, note("All leads, as they were sent. The files give their start in UTC, and do not name the patient."));

  function takeTypedSpan() {
    which.value = "other";
    spans.other = { fromS: parseTime(from.value), toS: parseTime(to.value) };
    showLinks();
  }

  function showSpan() {
    if (which.value === "other") return takeTypedSpan();
    const span = spans[which.value];
    [from.value, to.value] = span ? [localTime(span.fromS), localTime(span.toS)] : ["", ""];
    showLinks();
  }

  /** A browser does not say why a download was refused, so the same address is asked for the reason. */
  async function explainRefusal({ currentTarget: link }) {
    problem.textContent = "";
    let reason = "the service does not answer";
    try {
      if ((await fetch(link.href, { method: "HEAD" })).ok) return;
      reason = (await (await fetch(link.href)).json()).error;
    } catch {
      // Without an answer, the first reason stands.
    }
    if (link.isConnected) problem.textContent = `Not downloaded: ${reason}.`;
  }

  function showLinks() {
    problem.textContent = "";
    const { fromS, toS } = spans[which.value] ?? {};
    if (fromS == null || toS == null || toS <= fromS) return fill(links, h("span", { class: "problem" }, "Give a start, and a later end."));
    fill(links,
      Object.entries(FILE_FORMATS).map(([format, name]) =>
        h("a", { class: "button", href: routes.link("ecg", { fromS, toS }, { format }), download: true, click: explainRefusal }, `Download ${name}`)),
      h("span", { class: "when" }, lasting(toS - fromS)));
  }

  return {
    element,
    /** Say what `page`, `day` or `stay` now spans. */
    setSpan(name, span) {
      spans[name] = span;
      if (which.value === name) showSpan();
    },
  };
}

// Windows that stand still: the evidence of an alert, and the examples in a report.

import { h, note, panel } from "./dom.js";
import { loopsPanel } from "./loops.js";
import { medianBeats } from "./median.js";
import { stillStrips, tellingLeads } from "./strip.js";
import { verdictOf } from "./verdict.js";

const STRIP_TITLES = { before: "Before", onset: "At the onset", raised: "When raised", latest: "From" };

/** `tools` is given a strip's name, and returns what stands beside its title. */
export function exhibitOf({ strips, window }, clock, tools = () => null) {
  const names = Object.keys(strips);
  if (!names.length) return note("No window had been analysed by then, so there is no strip.");
  const titled = names.map((name) => [window ? STRIP_TITLES[name] : "The last signal", strips[name]]);
  const ecg = panel("strips", "ECG", stillStrips(titled, tellingLeads(window?.result), clock, (number) => tools(names[number])));
  if (!window) return ecg;
  const [loops, when] = [loopsPanel(), clock.at(strips[names.at(-1)].clock_s)];
  loops.show(window);
  return [
    ecg,
    window.median && panel("beats", `Median beat at ${when}`, medianBeats(window, clock)),
    h("div", { class: "columns" }, window.median && loops.element, panel("verdict", `Score at ${when}`, verdictOf(window))),
  ];
}

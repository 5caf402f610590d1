// What this screen sounds for, and its controls for that.

import { h, refill } from "./dom.js";
import { Speaker } from "./tones.js";
import { timeOfDay } from "./words.js";

const PRIORITIES = ["high", "medium", "low"];
const SILENCE_MS = 120000;
const LOST_SOUNDS_AFTER_MS = 5000;

function alertSound({ id, kind, severity }) {
  const priority = severity === "urgent" ? "high" : kind === "low_battery" ? "low" : "medium";
  return { id, priority, isCardiac: severity !== "technical" };
}

/** Return a sound for each alert that nobody has seen. One that is over no longer has high priority. */
function wardSounds(feed) {
  return [...feed.rows.values()].flatMap(({ alerts, unseen }) => [
    ...alerts.filter(({ state }) => state === "raised").map(alertSound),
    ...(unseen ? [{ id: unseen.id, priority: unseen.severity === "warning" ? "low" : "medium", isCardiac: true }] : []),
  ]);
}

/** Call the function that this returns at least once a second, saying whether contact is lost, and whether results are late. */
export function alarmSound(feed, controls) {
  const speaker = new Speaker();
  let [causes, playing, dueMs, lostMs, silenced] = [[], null, 0, null, null];

  function silence() {
    silenced = silenced ? null : { untilMs: Date.now() + SILENCE_MS, ids: new Set(causes.map(({ id }) => id)) };
    sound();
  }

  function test() {
    speaker.play("high", true);
  }

  function sound() {
    // Only what was sounding is silenced, so a new alert is always heard.
    if (silenced && (Date.now() > silenced.untilMs || !causes.length)) silenced = null;
    const audible = causes.filter(({ id }) => !silenced?.ids.has(id));
    if (audible.length) silenced = null;
    const rank = ({ priority, isCardiac }) => 2 * PRIORITIES.indexOf(priority) + !isCardiac;
    const wanted = speaker.isReady && !silenced ? causes.toSorted((a, b) => rank(a) - rank(b))[0] : undefined;
    const name = wanted ? `${wanted.priority} ${wanted.isCardiac}` : null;
    if (name !== playing) speaker.stop();
    if (wanted && (name !== playing || Date.now() >= dueMs)) dueMs = Date.now() + 1000 * speaker.play(wanted.priority, wanted.isCardiac);
    playing = name;
    draw();
  }

  function draw() {
    const button = (text, click, more) => h("button", { type: "button", "data-key": "sound", click, ...more }, text);
    refill(controls, [speaker.isReady, silenced?.untilMs, causes.length > 0], () => {
      if (!speaker.isReady) return button("No sound: press to turn it on", () => speaker.prepare(), { class: "off" });
      if (silenced) return button(`Silent until ${timeOfDay(silenced.untilMs / 1000)}`, silence, { class: "off" });
      return causes.length ? button("Silence for 2 min", silence) : button("Test sound", test);
    });
  }

  for (const name of ["click", "keydown"]) addEventListener(name, () => speaker.prepare());
  return (isLost, isBehind) => {
    speaker.prepare();
    lostMs = isLost ? (lostMs ?? Date.now()) : null;
    const hasLasted = isLost && Date.now() - lostMs >= LOST_SOUNDS_AFTER_MS;
    causes = [...wardSounds(feed), ...(hasLasted ? [{ id: lostMs, priority: "high", isCardiac: false }] : [])];
    if (isBehind) causes.push({ id: "behind", priority: "medium", isCardiac: false });
    sound();
  };
}

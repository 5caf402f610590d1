// This page's copy of the ward, and how far it can be trusted.

import { ask } from "./api.js";
import { lateWords } from "./behind.js";
import { followUser } from "./user.js";
import { lasting } from "./words.js";

const EVERY_MS = 1000;
const LOST_AFTER_MS = 4000;
const LATE_S = 90;

export class Feed {
  rows = new Map();
  /** Rises whenever an alert of any device changes. */
  alertChanges = 0;
  failure = null;
  heardMs = null;
  service = null;
  #cursor = "";

  async run(onChange) {
    setInterval(onChange, EVERY_MS); // data grows old even while a request hangs
    for (;;) {
      try {
        await this.#catchUp();
        this.failure = null;
      } catch (failure) {
        this.failure = failure;
      }
      setTimeout(onChange);
      await new Promise((resolve) => setTimeout(resolve, EVERY_MS));
    }
  }

  async #catchUp() {
    let [rows, page] = [this.rows, null];
    do {
      page = await ask(`ward?limit=1000&cursor=${encodeURIComponent(page?.next ?? this.#cursor)}`);
      followUser(page.user);
      if (page.from_start) rows = new Map();
      for (const row of page.rows) {
        if (alertKey(row) !== alertKey(this.rows.get(row.device))) this.alertChanges++;
        rows.set(row.device, row);
      }
    } while (page.next);
    // A device that is forgotten leaves no row behind, so it is noticed by the count.
    this.#cursor = rows.size === page.total ? page.resume : "";
    [this.rows, this.service, this.heardMs] = [rows, page, Date.now()];
  }

  /** A hidden page's timers are slowed down, which says nothing about the service. */
  get isLost() {
    return Boolean(this.failure) || (this.heardMs !== null && !document.hidden && Date.now() - this.heardMs > LOST_AFTER_MS);
  }

  /** The service's Unix time. The browser's clock may be wrong. */
  get #now() {
    return this.service.now + Math.max(0, Date.now() - this.heardMs) / 1000;
  }

  /** Return for how long a device has sent nothing, or 0 if it is sending. */
  silentS({ online, latest }) {
    return online || !latest ? 0 : this.#now - latest.arrived;
  }

  /** Return why a row's figures are not those of the present, or null if they are. */
  staleness({ device, latest, online, patient, alerts, lag_s: lagS }) {
    if (this.isLost) return "No connection";
    const late = lateWords(this.service.behind, device);
    if (late) return late;
    if (!latest) return online ? "No result yet" : patient || alerts.length ? "No signal" : "Not in use";
    const now = this.#now;
    if (!online || now - latest.arrived > this.service.stale_after_s) return `No data for ${lasting(now - latest.arrived)}`;
    if (lagS >= this.service.old_after_s) return `Signal is ${lasting(lagS)} old`;
    const lateS = latest.time ? latest.arrived - Date.parse(latest.time) / 1000 : 0;
    return lateS > LATE_S ? `Signal is ${lasting(lateS)} old` : null;
  }
}

export const alertKey = (row) => row?.alerts.map(({ id, state }) => id + state).join() ?? "";

// The routes about one patient's stay. Each request names the stay, so none gets a later patient's data.

import { ask, deviceRoute } from "../api.js";
import { isoTime } from "./times.js";

const PATIENCE_MS = 30000; // a day's results take longer to read than the ward does

/** A span is `fromS` and `toS`: in Unix time, or in the seconds of its `session` if it has one. */
export class StayRoutes {
  constructor(device, stay) {
    this.device = device;
    this.stay = stay;
  }

  #route(part, { session, fromS, toS }, more) {
    const span = session == null ? { from: isoTime(fromS), to: isoTime(toS) } : { session, from_s: fromS.toFixed(6), to_s: toS.toFixed(6) };
    return `${deviceRoute(this.device, part)}?${new URLSearchParams({ stay: this.stay, ...span, ...more })}`;
  }

  #get(part, span, signal, more) {
    return ask(this.#route(part, span, more), null, { signal, timeoutMs: PATIENCE_MS });
  }

  /** Return the address of a file. */
  link(part, span, more) {
    return `api/${this.#route(part, span, more)}`;
  }

  overview(span, signal) {
    return this.#get("overview", span, signal);
  }

  /** Return the ECG, or null if none is kept. */
  async ecg(span, signal) {
    try {
      return await this.#get("ecg", span, signal);
    } catch (failure) {
      if (failure.status === 404) return null;
      throw failure;
    }
  }

  /** Return the results of a few minutes, oldest first. A result's own seconds plus its `originS` are Unix time. */
  async results(span, signal) {
    const { history, clock_s: clocks } = await this.#get("history", span, signal, { limit: 1000 });
    const placed = history.map((message, i) => ({ ...message, originS: clocks[i] - message.end_s }));
    return placed.filter(({ type }) => type === "result").sort((a, b) => a.originS + a.end_s - b.originS - b.end_s);
  }
}

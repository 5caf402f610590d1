// What the pages say while the service cannot keep up with its devices.

import { own } from "./dom.js";
import { lasting } from "./words.js";

export const BEHIND_WORDS = "The service cannot keep up.";

/** Return the rest of the banner, or null. `behind` is the ward feed's, and has only this user's devices. */
export function behindWords(behind) {
  if (!behind) return null;
  const patients = behind.devices === 1 ? "1 patient" : `${behind.devices} patients`;
  return `Results and alerts are up to ${lasting(behind.delay_s)} late for ${patients}. Watch them by other means.`;
}

/** Return one device's mark, or null. */
export function lateWords(behind, device) {
  const delayS = own(behind?.delays_s, device);
  return delayS === null ? null : `Results are ${lasting(delayS)} late`;
}

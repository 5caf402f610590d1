// Requests to the service. Addresses are relative, so a proxy may put it under any path.

import { startOver } from "./user.js";

const TIMEOUT_MS = 6000;

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** GET a route, or POST `body` to it. Every failure is a `Refusal`, with status 0 for no answer. */
export async function ask(route, body, { signal, method, timeoutMs = TIMEOUT_MS } = {}) {
  const sending = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  let response, answer;
  try {
    response = await fetch(`api/${route}`, { method, ...sending, signal: AbortSignal.any([AbortSignal.timeout(timeoutMs), signal].filter(Boolean)) });
    answer = await response.json();
  } catch {
    throw new Refusal(0, "the service does not answer");
  }
  if (response.status === 401) startOver();
  if (!response.ok) throw new Refusal(response.status, answer.error);
  return answer;
}

export const deviceRoute = (device, part) => `devices/${encodeURIComponent(device)}/${part}`;
export const deviceLink = (device) => `#/device/${encodeURIComponent(device)}`;
export const alertLink = (id) => `#/alert/${encodeURIComponent(id)}`;
export const reviewLink = (device, query) => `#/review/${encodeURIComponent(device)}?${new URLSearchParams(query)}`;

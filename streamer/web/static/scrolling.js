// Back and Forward return to where a page was scrolled. Its content may take a moment to arrive.

const RESTORING_MS = 5000;

const scrolledTo = new Map();
let [entryKey, restoring] = [null, null];

export function watchScrolling() {
  history.scrollRestoration = "manual";
  for (const name of ["wheel", "touchstart", "keydown", "pointerdown"]) addEventListener(name, stopRestoring, { passive: true });
  new ResizeObserver(restoreScroll).observe(document.querySelector("main"));
}

/** Call this before a page is taken away. */
export function leavePlace() {
  if (!restoring) scrolledTo.set(entryKey, scrollY);
}

/** Call this once the next page is there. */
export function enterPlace() {
  if (!history.state?.key) history.replaceState({ key: `${Date.now()} ${Math.random()}` }, "");
  entryKey = history.state.key;
  restoring = { y: scrolledTo.get(entryKey) ?? 0, untilMs: Date.now() + RESTORING_MS };
  restoreScroll();
}

function stopRestoring() {
  restoring = null;
}

function restoreScroll() {
  if (!restoring) return;
  if (Date.now() < restoring.untilMs) scrollTo(0, restoring.y);
  if (Date.now() >= restoring.untilMs || Math.abs(scrollY - restoring.y) < 1) stopRestoring();
}

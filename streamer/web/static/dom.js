// Building elements. Children that are not nodes become text, so no data is ever parsed as markup.

const SVG = "http://www.w3.org/2000/svg";

function dress(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

export const h = (tag, attributes, ...children) => dress(document.createElement(tag), attributes, children);
export const s = (tag, attributes, ...children) => dress(document.createElementNS(SVG, tag), attributes, children);

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

const shownKeys = new WeakMap();

/** Fill an element only if `state` has changed, so that focus and selections stay where they are. */
export function refill(element, state, make) {
  const key = JSON.stringify(state);
  if (shownKeys.get(element) === key) return;
  shownKeys.set(element, key);
  const focused = element.contains(document.activeElement) && document.activeElement;
  fill(element, make());
  if (focused && focused !== document.activeElement) refocus(element, focused.dataset.key);
}

/** Focus the control with this key, or else the nearest link, or else the page's heading. */
export function refocus(element, key) {
  const within = [element, element.closest("tr, section, header")].filter((each) => each?.isConnected);
  const link = within.map((each) => each.querySelector("a[href]")).find(Boolean);
  const same = key && within.flatMap((each) => [...each.querySelectorAll("[data-key]")]).find((each) => each.dataset.key === key);
  // Never another command's button: a second Enter would give that command.
  (same || link || document.querySelector("main h1"))?.focus({ preventScroll: true });
}

export const panel = (name, title, ...children) =>
  h("section", { class: `panel ${name}`, "aria-label": title }, h("h2", null, title), children);

export const note = (...children) => h("p", { class: "note" }, children);

export const facts = (pairs) =>
  h("dl", { class: "facts" }, pairs.filter(Boolean).map(([name, value]) => h("div", null, h("dt", null, name), h("dd", null, value))));

/** Buttons of which one is pressed. `choose` is given the value of a newly pressed one. */
export function choice(label, options, chosen, choose) {
  const buttons = options.map(([value, text]) =>
    h("button", {
      type: "button",
      "aria-pressed": String(value === chosen),
      click: (event) => {
        for (const button of buttons) button.setAttribute("aria-pressed", String(button === event.currentTarget));
        choose(value);
      },
    }, text));
  return h("div", { class: "choice", role: "group", "aria-label": label }, buttons);
}

/** A lead may be named like something that every object has. */
export const own = (object, key) => (object && Object.hasOwn(object, key) ? object[key] : null);

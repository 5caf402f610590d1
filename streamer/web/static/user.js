// Who is signed in, and what they may do. The service checks all of it again.

import { fill, h } from "./dom.js";

const ROLES = ["viewer", "nurse", "admin"];

let signedIn = null;
let isLeaving = false;

/** The user's name, or null for the service's token and where nobody signs in. */
export const userName = () => signedIn?.name ?? null;

/** The wards to which the user is limited, or null. */
export const userWards = () => signedIn?.wards ?? null;

export const hasRole = (role) => ROLES.indexOf(signedIn?.role) >= ROLES.indexOf(role);

/** Take every patient off the screen, and load what the service shows now, such as the sign-in page. */
export function startOver() {
  if (isLeaving) return;
  isLeaving = true;
  fill(document.body, h("main", null, h("p", { class: "overlay" }, "Signed out. This screen shows no alerts.")));
  location.reload();
}

export const hasLeft = () => isLeaving;

/** Call this with each answer about the ward. Nothing that one user saw stays for the next. */
export function followUser(user) {
  if (signedIn) {
    if (JSON.stringify(user) !== JSON.stringify(signedIn)) startOver();
    return;
  }
  signedIn = user;
  document.querySelector("#audit-link").hidden = !hasRole("admin");
  const about = [user.role, ...(user.wards ?? [])].join(", ");
  fill(document.querySelector("#user"),
    user.name && h("span", null, h("bdi", null, user.name), " (", h("bdi", null, about), ")"),
    user.can_sign_out && h("form", { method: "post", action: "sign-out" }, h("button", null, "Sign out")));
}

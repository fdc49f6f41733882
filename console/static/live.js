// Keeps the parts of a page marked data-live up to date, from the page that data-poll names.
"use strict";

const source = document.querySelector("[data-poll]")?.dataset.poll;

// Rows must not move under someone who is about to press a button, or is copying a key.
function inUse(part) {
  const selection = getSelection();
  return part.querySelector(":focus-visible, form:hover") !== null ||
    (!selection.isCollapsed && part.contains(selection.anchorNode));
}

async function refresh() {
  const response = await fetch(source, { redirect: "error", signal: AbortSignal.timeout(10000) });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(part.id);
    part.classList.toggle("paused", inUse(part));
    if (next && !inUse(part) && next.innerHTML !== part.innerHTML) part.replaceChildren(...next.childNodes);
  }
}

async function poll() {
  if (!document.hidden) {
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(poll, 2000);
}

if (source) setTimeout(poll, 2000);

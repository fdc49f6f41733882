// Keeps the parts of a page marked data-live up to date, from the page that data-poll names.
// It also shows data-tip on hover, and submits the forms marked data-in-place without leaving the page.
"use strict";

const POLL_INTERVAL = 2000;
const TIMEOUT = 10000;
const CONTROLS = "a[href], button";

let source = document.querySelector("[data-poll]")?.dataset.poll;
let latestRefresh = 0;
let pointer = null; // where it last was, in the window

async function fetchPage(url, options) {
  const response = await fetch(url, { ...options, signal: AbortSignal.timeout(TIMEOUT) });
  return { response, page: new DOMParser().parseFromString(await response.text(), "text/html") };
}

// Keeping rows still

// anchors returns what must not move: whatever the pointer or the keyboard is on.
function anchors() {
  return [...document.querySelectorAll(
    "[data-live] tr:hover, [data-live] tr:has(:focus-visible), main button:hover, [data-live] :focus-visible")];
}

// positions is measured from the top of the page, so that scrolling does not count.
function positions(elements) {
  return elements.map(element => Math.round(element.getBoundingClientRect().top + scrollY)).join();
}

function holdsSelection(part) {
  const selection = getSelection();
  return !selection.isCollapsed && part.contains(selection.anchorNode);
}

// replaceContent gives element the content of next. The focus stays on the control in
// the same place, counted from the end. It returns a function that undoes all this.
function replaceContent(element, next) {
  if (element.innerHTML === next.innerHTML) return () => {};

  const old = [...element.childNodes];
  const place = [...element.querySelectorAll(CONTROLS)].reverse().indexOf(document.activeElement);
  const setChildren = children => {
    element.replaceChildren(...children);
    [...element.querySelectorAll(CONTROLS)].reverse()[place]?.focus({ preventScroll: true });
  };
  setChildren([...next.cloneNode(true).childNodes]);
  return () => setChildren(old);
}

// updateRows changes the figures in a table, and leaves its rows as they are ordered.
// A row that is no longer wanted is dimmed.
function updateRows(part, next) {
  const wanted = new Map([...next.querySelectorAll("[data-row]")].map(row => [row.dataset.row, row]));
  const rows = [...part.querySelectorAll("[data-row]")];
  const heights = rows.map(row => row.getBoundingClientRect().height);

  rows.forEach((row, i) => {
    const nextRow = wanted.get(row.dataset.row);
    row.classList.toggle("gone", !nextRow);
    row.style.height = `${heights[i]}px`;
    if (nextRow?.cells.length === row.cells.length) {
      [...row.cells].forEach((cell, column) => updateCell(cell, nextRow.cells[column]));
    }
  });

  // A row whose text now wraps is cut to its height, rather than push the others down.
  rows.forEach((row, i) => {
    if (row.getBoundingClientRect().height > heights[i] + 0.5) row.classList.add("tight");
  });
}

function updateCell(cell, next) {
  for (const name of cell.getAttributeNames()) cell.removeAttribute(name);
  for (const { name, value } of next.attributes) cell.setAttribute(name, value);
  replaceContent(cell, next);
}

// updatePart says whether the part is now wholly up to date.
function updatePart(part, next, held) {
  if (holdsSelection(part)) return false;

  const holdsRow = held.some(anchor => anchor.matches("tr") && part.contains(anchor));
  if (!holdsRow) {
    const outside = held.filter(anchor => !part.contains(anchor));
    const outsideBefore = positions(outside);
    const undo = replaceContent(part, next);
    if (positions(outside) === outsideBefore) return true;
    undo();
  }

  updateRows(part, next);
  return false;
}

async function refresh({ reorder = false } = {}) {
  const turn = ++latestRefresh;
  const { response, page } = await fetchPage(source, { redirect: "error" });
  if (!response.ok) throw new Error(response.statusText);
  if (turn !== latestRefresh) return; // A later request knows better.

  const held = reorder ? [] : anchors();
  let paused = false;
  for (const part of document.querySelectorAll("[data-live]")) {
    const next = page.getElementById(part.id);
    if (next && !updatePart(part, next, held)) paused = true;
  }
  document.body.classList.toggle("paused", paused);
  showTip();
}

async function refreshOrSaySo(options) {
  document.getElementById("offline").hidden = await refresh(options).then(() => true, () => false);
}

// A hidden page asks for nothing, so the instances stop sampling their traffic.
async function poll() {
  if (!document.hidden) await refreshOrSaySo();
  setTimeout(poll, POLL_INTERVAL);
}

// Values on hover

function showTip() {
  const tip = document.getElementById("tip");
  const text = pointer && document.elementFromPoint(pointer.x, pointer.y)?.closest("[data-tip]")?.dataset.tip;
  tip.hidden = !text;
  if (!text) return;

  tip.textContent = text;
  const rightmost = document.documentElement.clientWidth - tip.offsetWidth - 4;
  tip.style.left = `${Math.max(4, Math.min(pointer.x - tip.offsetWidth / 2, rightmost))}px`;
  tip.style.top = `${Math.max(4, pointer.y - tip.offsetHeight - 14)}px`;
}

function followPointer(event) {
  pointer = { x: event.clientX, y: event.clientY };
  showTip();
}

function forgetPointer() {
  pointer = null;
  showTip();
}

// Acting in place

// submitInPlace shows the answer's messages over the page, where they move nothing.
async function submitInPlace(event) {
  if (!event.target.matches("[data-in-place]")) return;
  event.preventDefault();

  const messages = document.getElementById("messages");
  const shown = document.getElementById("toast");
  try {
    const { response, page } = await fetchPage(event.submitter.formAction, { method: "POST" });
    const answer = page.getElementById("messages");
    if (!answer) throw new Error(response.statusText);
    shown.replaceChildren(...answer.children);
  } catch {
    const failure = document.createElement("p");
    failure.className = "banner bad";
    failure.textContent = "The console has not answered. Reload the page to see whether it has acted.";
    shown.replaceChildren(failure);
  }
  if (messages.contains(event.target)) messages.replaceChildren();

  // An error stays until the next action, or a click on it.
  const message = shown.firstElementChild;
  if (message?.matches(".good")) setTimeout(() => message.remove(), 15000);
  await refreshOrSaySo();
}

// Searching while typing

let searchTimer;

function search(form) {
  const given = [...new FormData(form)].filter(([, value]) => value);
  source = `${form.action}?${new URLSearchParams(given)}`;
  history.replaceState(null, "", source);
  latestRefresh++; // An answer that is under way is for the old search.
  clearTimeout(searchTimer);
  searchTimer = setTimeout(() => refreshOrSaySo({ reorder: true }), 250);
}

document.addEventListener("pointermove", followPointer);
document.addEventListener("pointerdown", followPointer);
document.addEventListener("scroll", forgetPointer);
document.documentElement.addEventListener("mouseleave", forgetPointer);
document.addEventListener("submit", submitInPlace);
document.getElementById("search")?.addEventListener("input", event => search(event.currentTarget));
document.getElementById("toast").addEventListener("click", event => {
  if (!event.target.matches("button")) event.currentTarget.replaceChildren();
});
if (source) setTimeout(poll, POLL_INTERVAL);

// Tab moves from one list to the next, and the arrow keys move within a list, however long it is.

const KEYBOARD_HINT = "Tab moves between lists, the arrow keys move within one, and Enter opens.";

/** @param {Element} group */
function itemsOf(group) {
  return /** @type {HTMLElement[]} */ ([...group.querySelectorAll("a, button")]);
}

/**
 * Makes a group of links and buttons one stop for Tab. Call it again when they change.
 * @template {HTMLElement} Group @param {Group} group @param {Element | null} [preferred]
 */
function oneTabStop(group, preferred = group.querySelector("[tabindex='0'], [aria-current]")) {
  const items = itemsOf(group);
  const stop = items.find((item) => item === preferred) ?? items[0];
  for (const item of items) item.setAttribute("tabindex", item === stop ? "0" : "-1");
  group.classList.add("arrows");
  return group;
}

/** The item of the next row that is most nearly in line. @param {HTMLElement[]} items @param {HTMLElement} from @param {1 | -1} down */
function inNextRow(items, from, down) {
  const SAME_ROW = 6;
  const start = from.getBoundingClientRect();
  const placed = items.map((item) => {
    const { top, left, right } = item.getBoundingClientRect();
    return { item, ahead: down * (top - start.top), aside: Math.max(-1, left - start.right, start.left - right) };
  });
  const beyond = placed.filter(({ ahead }) => ahead > SAME_ROW).toSorted((a, b) => a.ahead - b.ahead);
  const row = beyond.filter(({ ahead }) => ahead < beyond[0].ahead + SAME_ROW);
  return row.toSorted((a, b) => a.aside - b.aside)[0]?.item;
}

/** @type {Record<string, (items: HTMLElement[], from: HTMLElement) => HTMLElement | undefined>} */
const MOVES = {
  ArrowDown: (items, from) => inNextRow(items, from, 1),
  ArrowUp: (items, from) => inNextRow(items, from, -1),
  ArrowRight: (items, from) => items[items.indexOf(from) + 1],
  ArrowLeft: (items, from) => items[items.indexOf(from) - 1],
  Home: (items) => items[0],
  End: (items) => items.at(-1),
};

document.addEventListener("keydown", (event) => {
  const from = /** @type {HTMLElement} */ (event.target);
  const group = from.closest(".arrows");
  // With Alt, an arrow is Back or Forward.
  if (!group || event.altKey || event.ctrlKey || event.metaKey) return;
  const next = MOVES[event.key]?.(itemsOf(group), from);
  if (!next) return;
  event.preventDefault();
  next.focus({ preventScroll: true });
  next.scrollIntoView({ block: "nearest", inline: "nearest" });
});

document.addEventListener("focusin", ({ target }) => {
  const item = /** @type {HTMLElement} */ (target);
  const group = item.closest(".arrows");
  if (group instanceof HTMLElement) oneTabStop(group, item);
});

/** If `redraw` replaces what has the focus, its like gets it, or failing that its section. @param {() => void} redraw */
function keepingFocus(redraw) {
  const identity = (/** @type {Element} */ it) => it.tagName + (it.getAttribute("data-key") ?? it.textContent);
  const focused = document.activeElement ?? document.body;
  const [list, section] = ["[id]", "section"].map((selector) => focused.closest(selector)?.id ?? "");
  redraw();
  if (focused.isConnected) return;
  const controls = document.getElementById(list)?.querySelectorAll("a, button, input, select") ?? [];
  const heir = [...controls].find((it) => identity(it) === identity(focused)) ?? document.getElementById(section);
  /** @type {HTMLElement | null} */ (heir)?.focus({ preventScroll: true });
}

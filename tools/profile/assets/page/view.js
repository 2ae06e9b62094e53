// What is being shown lives in the URL's hash, and nowhere else. Controls change the hash, and watchers draw it.

/** @typedef {Record<string, string | number | null>} Changes Null returns a key to its default. */

let view = new URLSearchParams(location.hash.slice(1));

/** Outer ones come first. @type {{element: Element, keys: string[], draw: () => void}[]} */
let watchers = [];

/**
 * Calls `draw` now, and whenever one of the keys changes while `element` is on the page.
 * @template {Element} E @param {E} element @param {string[]} keys @param {() => void} draw
 */
function watch(element, keys, draw) {
  watchers.push({ element, keys, draw });
  draw();
  return element;
}

/** The same, for new children each time. @template {Element} E @param {E} element @param {string[]} keys @param {() => Child[]} children */
function live(element, keys, children) {
  return watch(element, keys, () => element.replaceChildren(...children()));
}

function followUrl() {
  const before = view;
  view = new URLSearchParams(location.hash.slice(1));
  const stale = watchers.filter(({ keys }) => keys.some((key) => before.get(key) !== view.get(key)));
  keepingFocus(() => stale.forEach(({ element, draw }) => element.isConnected && draw()));
  watchers = watchers.filter(({ element }) => element.isConnected);
}

addEventListener("popstate", followUrl);

/** @param {Changes} changes */
function hashWith(changes) {
  const next = new URLSearchParams(view);
  for (const [key, value] of Object.entries(changes)) {
    if (value === null || value === "") next.delete(key);
    else next.set(key, String(value));
  }
  return `#${next}`;
}

/** @param {Changes} changes @param {string} [series] Changes of one series, such as typing, share a step of the history. */
function go(changes, series) {
  if (hashWith(changes) === hashWith({})) return;
  if (series && history.state === series) history.replaceState(series, "", hashWith(changes));
  else history.pushState(series, "", hashWith(changes));
  followUrl();
}

/** The item whose index a key has, if it has a valid one. @template Item @param {string} key @param {Item[]} items @returns {Item | undefined} */
function itemAt(key, items) {
  return items[Number(view.get(key) || NaN)];
}

/** Takes the visitor to a section, unless enough of it is in sight. @param {string} id */
function reveal(id) {
  const section = document.getElementById(id);
  if (!section) return;
  const { top, height } = section.getBoundingClientRect();
  if (top >= 0 && top + Math.min(height, innerHeight / 2) <= innerHeight) return;
  section.scrollIntoView();
  section.focus({ preventScroll: true });
}

/** @param {Changes} changes @param {Child[]} children @param {string} [section] Where the result appears. */
function link(changes, children, section) {
  const anchor = html("a", { href: hashWith(changes) }, children);
  // The rest of the view may have changed by the time that it is copied, or opened in a new tab.
  for (const type of ["focus", "pointerenter"]) anchor.addEventListener(type, () => (anchor.href = hashWith(changes)));
  anchor.addEventListener("click", (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    go(changes);
    if (section) reveal(section);
  });
  return anchor;
}

/** What a search box has, in lower case. @param {string} key */
function wanted(key) {
  return (view.get(key) ?? "").toLowerCase();
}

/** @param {string} key @param {string} label */
function searchBox(key, label) {
  const input = html("input", { type: "search", placeholder: label, "aria-label": label });
  input.addEventListener("input", () => go({ [key]: input.value }, key));
  return watch(input, [key], () => (input.value = view.get(key) ?? ""));
}

/** The value of a key, or the first of the valid ones. @param {string} key @param {string[]} values */
function oneOf(key, values) {
  return values.find((value) => value === view.get(key)) ?? values[0];
}

/** @param {string} key @param {string} label @param {[value: string, words: string][]} choices */
function menu(key, label, choices) {
  const values = choices.map(([value]) => value);
  const select = html("select", { "data-key": key }, choices.map(([value, words]) => html("option", { value }, [words])));
  select.addEventListener("change", () => go({ [key]: select.value }, key));
  watch(select, [key], () => (select.value = oneOf(key, values)));
  return html("label", {}, [faint(label), select]);
}

/** A row of tabs, and the place where the chosen one is drawn. @param {string} key @param {[title: string, draw: () => Child[]][]} pages */
function tabs(key, pages) {
  const values = pages.map(([title]) => title.toLowerCase());
  const chosen = () => values.indexOf(oneOf(key, values));
  const links = pages.map(([title], index) => link({ [key]: values[index] }, [title]));
  const row = watch(html("nav", { class: "tabs" }, links), [key], () =>
    links.forEach((tab, index) => (tab.ariaCurrent = index === chosen() ? "true" : null)),
  );
  return [row, live(html("div", { class: "tab" }), [key], () => pages[chosen()][1]())];
}

// The data of a page, and its plainest parts. Guest text only ever goes into text nodes and attributes.

/** @type {unknown} */
const data = JSON.parse(document.getElementById("data")?.textContent ?? "null");

/** @typedef {Node | string} Child */
/** @typedef {Record<string, string | number>} Attributes */

/** @template {Element} E @param {E} node @param {Attributes} attributes @param {Child[]} children */
function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  for (const child of children) node.append(child);
  return node;
}

/** @template {keyof HTMLElementTagNameMap} Tag @param {Tag} tag @param {Attributes} attributes @param {Child[]} children */
function html(tag, attributes = {}, children = []) {
  return filled(document.createElement(tag), attributes, children);
}

/** @param {keyof SVGElementTagNameMap} tag @param {Attributes} attributes @param {Child[]} children */
function svg(tag, attributes = {}, children = []) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

const GROUPING = new Intl.NumberFormat("en-US", { maximumFractionDigits: 1 });

/** @param {number} count */
function grouped(count) {
  return GROUPING.format(count);
}

/** `1 call`, or `1,024 calls`. @param {number} count @param {string} noun */
function counted(count, noun) {
  return `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {number} share From 0 to 1. */
function percent(share) {
  return `${(100 * share).toFixed(1)}%`;
}

/** @param {string} path */
function fileName(path) {
  return path.slice(path.lastIndexOf("/") + 1);
}

/** A name in parts, so that it wraps after a `::` if it can. @param {string} name @returns {Child[]} */
function wrappable(name) {
  return name.includes("::") ? name.split(/(?<=::)/).map((part) => html("span", { class: "part" }, [part])) : [name];
}

/** Hues that are easy to tell from their neighbours. @param {number} index */
function hue(index) {
  const hues = [28, 200, 140, 275, 50, 345, 175, 230, 90, 310];
  return hues[index % hues.length];
}

/** @param {Child[]} children */
function faint(...children) {
  return html("span", { class: "faint" }, children);
}

/** Says what is missing, or what to do. @param {Child[]} children */
function note(...children) {
  return html("p", { class: "note" }, children);
}

/** Labelled figures, in a row. Those without a value are left out. @param {[string, unknown][]} pairs */
function facts(pairs) {
  const fact = (/** @type {[string, unknown]} */ [label, value]) =>
    html("div", {}, [html("dt", {}, [label]), html("dd", {}, [String(value)])]);
  return html("dl", { class: "facts" }, pairs.filter(([, value]) => value).map(fact));
}

/** @param {string} id @param {Child[]} toolbar @param {Child[]} contents */
function card(id, toolbar, contents) {
  return html("section", { id, class: "card", tabindex: -1 }, [html("div", { class: "toolbar" }, toolbar), ...contents]);
}

/** Scrolls only the box around an element, to put it in the middle: by default, only if it is out of sight. @param {Element | null | undefined} element */
function scrollBoxTo(element, { always = false } = {}) {
  // What is being drawn has no place on the page until the script has run.
  queueMicrotask(() => {
    const box = element?.closest(".scroll");
    if (!element || !box) return;
    const [inner, outer] = [element.getBoundingClientRect(), box.getBoundingClientRect()];
    const top = outer.top + (box.querySelector("thead")?.offsetHeight ?? 0);
    if (always || inner.top < top - 1 || inner.bottom > outer.top + box.clientHeight + 1) {
      box.scrollTop += (inner.top + inner.bottom - outer.top - outer.bottom) / 2;
    }
    if (inner.left < outer.left - 1 || inner.right > outer.right + 1) {
      box.scrollLeft += (inner.left + inner.right - outer.left - outer.right) / 2;
    }
  });
}

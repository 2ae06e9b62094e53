// What every page of plait's has. Guest text only ever goes into text nodes and attributes.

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

/** @param {number} share From 0 to 1. */
function percent(share) {
  return `${(100 * share).toFixed(1)}%`;
}

/** @param {string} path */
function fileName(path) {
  return path.slice(path.lastIndexOf("/") + 1);
}

/** Hues that are easy to tell from their neighbours. @param {number} index */
function hue(index) {
  const hues = [28, 200, 140, 275, 50, 345, 175, 230, 90, 310];
  return hues[index % hues.length];
}

/** Labelled figures, in a row. @param {[string, string][]} pairs */
function facts(pairs) {
  const fact = (/** @type {[string, string]} */ [label, value]) =>
    html("div", {}, [html("dt", {}, [label]), html("dd", {}, [value])]);
  return html("dl", { class: "facts" }, pairs.map(fact));
}

/** @param {string} id @param {Child[]} toolbar @param {Child[]} contents */
function card(id, toolbar, contents) {
  return html("section", { id, class: "card" }, [html("div", { class: "toolbar" }, toolbar), ...contents]);
}

/** @param {string} label @param {(wanted: string) => void} search It is given lower case. */
function searchBox(label, search) {
  const input = html("input", { type: "search", placeholder: label, "aria-label": label });
  input.addEventListener("input", () => search(input.value.toLowerCase()));
  return input;
}

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} title
 * @property {"text" | "code" | "path" | "count" | "id" | "share"} kind A share is from 0 to 1.
 * @property {(row: Row) => string | number} value
 */

/** @template Row @param {Column<Row>} column @param {Row} row */
function cell({ kind, value }, row) {
  const [text, number] = [String(value(row)), Number(value(row))];
  switch (kind) {
    case "share":
      return html("td", { class: "number share", style: `--share:${percent(number)}` }, [percent(number)]);
    case "count":
    case "id":
      return html("td", { class: "number" }, [kind === "id" ? text : number ? grouped(number) : "–"]);
    case "path":
      return html("td", { class: "faint", title: text }, [fileName(text)]);
    default:
      return html("td", { class: kind, title: text }, [text]);
  }
}

/** A table that sorts by any column and can be searched. It draws more rows as it is scrolled. @template Row */
class Table {
  /** @param {Column<Row>[]} columns @param {Row[]} rows @param {(row: Row) => void} [onChoice] */
  constructor(columns, rows, onChoice) {
    this.columns = columns;
    this.rows = [...rows];
    this.onChoice = onChoice;
    this.wanted = "";
    this.matching = this.rows;
    /** @type {Row | undefined} */
    this.chosen = undefined;
    this.body = html("tbody");
    this.headings = columns.map((column) => this.heading(column));
    const head = html("thead", {}, [html("tr", {}, this.headings)]);
    this.element = html("div", { class: "scroll" }, [html("table", {}, [head, this.body])]);
    this.element.addEventListener("scroll", () => {
      if (this.element.scrollTop + 2 * this.element.clientHeight > this.element.scrollHeight) this.drawMore();
    });
    this.search("");
  }

  /** @param {Column<Row>} column */
  heading({ title, kind, value }) {
    const isNumber = ["count", "id", "share"].includes(kind);
    const heading = html("th", { class: isNumber ? "number" : "" }, [html("button", {}, [title])]);
    heading.addEventListener("click", () => {
      const order = heading.getAttribute("aria-sort");
      const descending = order ? order === "ascending" : isNumber;
      for (const other of this.headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
      this.rows.sort((a, b) => (descending ? -1 : 1) * (Number(value(a) > value(b)) - Number(value(a) < value(b))));
      this.search(this.wanted);
    });
    return heading;
  }

  /** @param {string} wanted In lower case. */
  search(wanted) {
    const texts = this.columns.filter(({ kind }) => kind !== "count" && kind !== "share");
    const matches = (/** @type {Row} */ row) => texts.some(({ value }) => `${value(row)}`.toLowerCase().includes(wanted));
    this.wanted = wanted;
    this.matching = wanted ? this.rows.filter(matches) : this.rows;
    this.body.replaceChildren();
    this.element.scrollTop = 0;
    this.drawMore();
  }

  /** @param {Row} row */
  choose(row) {
    this.chosen = row;
    [...this.body.rows].forEach((line, index) => line.classList.toggle("chosen", this.matching[index] === row));
    this.onChoice?.(row);
  }

  drawMore() {
    const drawn = this.body.rows.length;
    for (const row of this.matching.slice(drawn, drawn + 100)) {
      const cells = this.columns.map((column) => cell(column, row));
      const line = this.body.appendChild(html("tr", row === this.chosen ? { class: "chosen" } : {}, cells));
      if (!this.onChoice) continue;
      line.tabIndex = 0;
      line.addEventListener("click", () => this.choose(row));
      line.addEventListener("keydown", ({ key }) => key === "Enter" && this.choose(row));
    }
  }
}

/** A card that shows one of several tables, with a search box for all. @param {string} id @param {[string, Table<any>][]} tables */
function tabbedTables(id, tables) {
  const tabs = tables.map(([title]) => html("button", { class: "pill" }, [title]));
  const show = (/** @type {number} */ shown) => {
    tabs.forEach((tab, index) => tab.setAttribute("aria-pressed", String(index === shown)));
    tables.forEach(([, table], index) => table.element.toggleAttribute("hidden", index !== shown));
  };
  tabs.forEach((tab, index) => tab.addEventListener("click", () => show(index)));
  show(0);
  const search = searchBox("Search", (wanted) => tables.forEach(([, table]) => table.search(wanted)));
  const elements = tables.map(([, table]) => table.element);
  return card(id, [...tabs, search], elements);
}

// Tables that sort by any column and can be searched.

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} title
 * @property {"name" | "text" | "id" | "count" | "share" | "picture"} kind Names take the spare width. A share is from 0 to 1.
 * @property {(row: Row) => string | number} value What is sorted and searched.
 * @property {(row: Row) => Child[]} [show] What is drawn in its place.
 */

const ROWS_AT_ONCE = 100;
/** Puts `a.c:9` before `a.c:10`. */
const NATURAL_ORDER = new Intl.Collator("en", { numeric: true });

/** @param {{kind: string}} column */
function isText({ kind }) {
  return ["name", "text", "id"].includes(kind);
}

/** @template Row @param {Column<Row>} column @param {Row} row */
function cell({ kind, value, show }, row) {
  const it = value(row);
  if (kind === "share") return html("td", { class: kind, style: `--share:${percent(Number(it))}` }, [percent(Number(it))]);
  return html("td", { class: kind }, show?.(row) ?? [kind !== "count" ? String(it) : it ? grouped(Number(it)) : "–"]);
}

/** The key's value is a column's title, after a minus if the order is descending. @template Row @param {string} key @param {Column<Row>} column */
function sortingHeading(key, column) {
  const { title, kind } = column;
  const [usual, reversed] = isText(column) ? [title, `-${title}`] : [`-${title}`, title];
  const order = view.get(key);
  const heading = html("th", { class: kind }, [link({ [key]: order === usual ? reversed : usual }, [title])]);
  if (order === usual || order === reversed) heading.ariaSort = order === title ? "ascending" : "descending";
  return heading;
}

/** @template Row @param {Row[]} rows @param {Column<Row>[]} columns @param {string} order */
function sorted(rows, columns, order) {
  const column = columns.find(({ title }) => title === order.replace(/^-/, ""));
  if (!column) return rows;
  /** @type {(a: any, b: any) => number} */
  const compare = isText(column) ? NATURAL_ORDER.compare : (a, b) => a - b;
  const sign = order === column.title ? 1 : -1;
  const valued = rows.map((row) => ({ row, value: column.value(row) }));
  return valued.toSorted((a, b) => sign * compare(a.value, b.value)).map(({ row }) => row);
}

/**
 * @template Row
 * @param {string} id Its order is in the view as `ID.sort`.
 * @param {Row[]} rows
 * @param {Column<Row>[]} allColumns Those that would have only zeros are left out.
 * @param {object} [options]
 * @param {string} [options.search] The key of its search box.
 * @param {{keys: string[], is: (row: Row) => boolean}} [options.chosen] Which rows are marked, and what that depends on.
 */
function table(id, rows, allColumns, { search = "", chosen } = {}) {
  const columns = allColumns.filter(({ kind, value, show }) => kind !== "count" || show || rows.some(value));
  const sort = `${id}.sort`;
  return live(html("div", { id: `${id}-table`, class: "table" }), [sort, search], () => {
    const text = search && wanted(search);
    const searched = columns.filter(isText);
    const matches = (/** @type {Row} */ row) => searched.some(({ value }) => `${value(row)}`.toLowerCase().includes(text));
    const shown = new Rows(
      columns.map((column) => sortingHeading(sort, column)),
      sorted(text ? rows.filter(matches) : rows, columns, view.get(sort) ?? ""),
      (row) => html("tr", {}, columns.map((column) => cell(column, row))),
      ROWS_AT_ONCE,
    );
    if (text) shown.count.after(html("span", {}, [`The search hides ${grouped(rows.length - shown.rows.length)}`]));
    if (chosen) watch(shown.element, chosen.keys, () => shown.choose(chosen.is));
    return [shown.element];
  });
}

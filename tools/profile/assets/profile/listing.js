// The table that shows source or disassembly beside its counts. One line can be pinned, and is then marked in both.

/**
 * @typedef {object} ListingRow
 * @property {"code" | "edge" | "remark"} kind Only the costs of code add up.
 * @property {() => Child[]} text
 * @property {Saved.Cost} [cost]
 * @property {Saved.Place} [place] The line that it belongs to.
 * @property {string} [margin] A line number or an address. It pins the row's line.
 */

const LISTED_AT_ONCE = 600;
/** These have a column wherever they happened, with a brief title and rounded counts that leave room for the code. @type {Record<string, string>} */
const SIDE_MEASURES = { instructions: "Instr.", repetitions: "Rep.", l1d_misses: "L1d miss", ll_misses: "LL miss", mispredictions: "Mis\u00adpred." };
const ROUNDING = new Intl.NumberFormat("en-US", { notation: "compact" });

/** @param {Child[]} text @returns {ListingRow} */
function remark(...text) {
  return { kind: "remark", text: () => text };
}

/** @param {ListingRow} row */
function marginOf({ margin = "", place }) {
  if (!margin || !placeKey(place)) return margin;
  const button = html("button", {}, [margin]);
  button.addEventListener("click", () => go({ line: view.get("line") === placeKey(place) ? null : placeKey(place) }, "line"));
  return button;
}

/** @param {ListingRow} row @param {string[]} measures */
function listingLine(row, measures) {
  const { kind, cost = noCost(), text } = row;
  const count = (/** @type {string} */ of) => {
    if (amount(cost, of) === 0) return html("td");
    const exact = grouped(amount(cost, of));
    const figure = of === measure ? exact : ROUNDING.format(amount(cost, of));
    return html("td", { class: "count", title: exact }, [kind === "edge" ? `(${figure})` : figure]);
  };
  return html("tr", { "data-row": kind }, [
    kind === "code" && amount(cost) > 0 ? cell(shareColumn(() => cost), row) : html("td"),
    ...measures.map(count),
    html("td", { class: "id" }, [marginOf(row)]),
    html("td", { class: "name" }, text()),
  ]);
}

/** It is scrolled to the pinned line, or else to the hottest. @param {ListingRow[]} rows @param {string} marginTitle @param {string} title */
function listing(rows, marginTitle, title) {
  const happened = (/** @type {string} */ of) => of in SIDE_MEASURES && rows.some(({ cost }) => cost && amount(cost, of));
  const others = MEASURES.filter((of) => of !== measure && happened(of));
  const counts = ["Share", MEASURE_TITLES[measure], ...others.map((of) => SIDE_MEASURES[of])];
  const headings = [...counts.map((words) => ["count", words]), ["id", marginTitle], ["name", title]];
  const heads = headings.map(([kind, words]) => html("th", { class: kind }, [words]));
  const shown = new Rows(heads, rows, (row) => listingLine(row, [measure, ...others]), LISTED_AT_ONCE);

  const byHeat = heaviestFirst(rows.filter(({ kind }) => kind === "code"), ({ cost }) => (cost ? heat(cost) : 0));
  const isPinned = (/** @type {ListingRow} */ { place }) => placeKey(place) === (view.get("line") || undefined);
  shown.element.classList.add("listing");
  return watch(shown.element, ["line"], () => {
    shown.choose(isPinned);
    // Whoever pins a line here can see it already.
    if (shown.body.querySelector(view.has("line") ? ".chosen button:focus" : "button:focus")) return;
    shown.show(Math.max(0, rows.indexOf(byHeat.find(isPinned) ?? byHeat[0])));
  });
}

// A function's source, with the cost of each line. Under a line is what it called, and what was inlined at it.

/** How many lines are shown on either side of one that ran. `src/render/html/sources.rs` keeps as many. */
const CONTEXT = 5;

/** A line of C++ or Rust may have dozens of callees. Past the first few, one needs this share of the line to get a row. */
const [FIRST_EDGES, LEAST_EDGE_SHARE] = [2, 0.05];

/** @param {AnnotatedLine} line @param {string} text @returns {ListingRow[]} */
function edgeRows({ edges }, text) {
  const indent = text.slice(0, Math.max(0, text.search(/\S/)));
  const all = edges.reduce((sum, { cost }) => charge(sum, cost), noCost());
  const matters = (/** @type {Edge} */ { cost }) => cost.instructions > LEAST_EDGE_SHARE * all.instructions || heat(cost) > LEAST_EDGE_SHARE * heat(all);
  const slight = edges.slice(FIRST_EDGES).filter((edge) => !matters(edge));
  const folded = new Set(slight.length > 1 ? slight : []);

  /** @type {ListingRow[]} */
  const rows = edges.filter((edge) => !folded.has(edge)).map(({ routine, calls, cost }) => {
    const how = calls === undefined ? "↳ inlined " : `→ ${counted(calls, "call")} to `;
    return { kind: "edge", cost, text: () => [indent + how, routineLink(routine)] };
  });
  if (folded.size === 0) return rows;
  const cost = slight.reduce((sum, edge) => charge(sum, edge.cost), noCost());
  return [...rows, { kind: "edge", cost, text: () => [`${indent}⋯ ${folded.size} more callees`] }];
}

/** @param {string} file @param {Map<number, AnnotatedLine>} lines By number. */
function fileRows(file, lines) {
  const around = (/** @type {number} */ line) => Array.from({ length: 2 * CONTEXT + 1 }, (_, index) => line - CONTEXT + index);
  const nearby = new Set([...lines.keys()].flatMap(around));
  const numbers = [...nearby].filter((line) => lines.has(line) || textAt({ file, line }) !== undefined).toSorted((a, b) => a - b);
  const hasText = numbers.some((line) => textAt({ file, line }));
  return numbers.flatMap((line, index) => {
    const [place, annotated] = [{ file, line }, lines.get(line)];
    const [text, skipped] = [textAt(place) ?? "", index > 0 ? line - numbers[index - 1] - 1 : 0];
    /** @type {ListingRow} */
    const row = { kind: "code", cost: annotated?.cost, place, margin: String(line), text: () => [text] };
    const gap = skipped > 0 && hasText ? [remark(`⋮ ${counted(skipped, "line")} that did not run here`)] : [];
    return [...gap, row, ...(annotated ? edgeRows(annotated, text) : [])];
  });
}

/** Why some or all of the text is missing. @param {AnnotatedLine[]} lines */
function sourceProblems(lines) {
  const files = new Set(lines.flatMap(({ place }) => (place?.file && place.line ? [place.file] : [])));
  if (files.size === 0) return [note("There is no source: this function has no debug information.")];
  return [...files].flatMap((file) => {
    const problem = excerpts.get(file)?.problem;
    return problem ? [note(`${fileName(file)}: ${problem}`)] : [];
  });
}

/** @param {AnnotatedLine[]} lines */
function sourceView(lines) {
  /** The file of the hottest line comes first. @type {Map<string, Map<number, AnnotatedLine>>} */
  const files = new Map();
  for (const line of heaviestFirst(lines, ({ cost }) => heat(cost))) {
    if (line.place?.file && line.place.line) entry(files, line.place.file, () => new Map()).set(line.place.line, line);
  }
  const rows = [...files].flatMap(([file, numbered]) => [remark(file), ...fileRows(file, numbered)]);
  const unplaced = lines.find(({ place }) => !placeKey(place));
  if (unplaced) rows.push({ kind: "code", cost: unplaced.cost, text: () => [faint("no line")] }, ...edgeRows(unplaced, ""));

  return [...sourceProblems(lines), listing(rows, "Line", "Source")];
}

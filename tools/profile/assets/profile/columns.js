// The links and columns that the tables of a profile share.

/** @param {number} address */
function hex(address) {
  return address.toString(16);
}

/** The changes to the view that open a function, with a line pinned if there is one. @param {Routine} routine @param {Saved.Place} [place] */
function opening(routine, place) {
  return { function: routine.key, line: placeKey(place), tab: null };
}

/** @param {Routine} routine */
function labelOf({ short, origin }) {
  return origin ? `${short} (${origin})` : short;
}

/** @param {Routine} routine @param {Saved.Place} [place] */
function routineLink(routine, place) {
  const title = `${routine.name}\nin ${routine.object}`;
  return filled(link(opening(routine, place), wrappable(labelOf(routine)), "function"), { title }, []);
}

/** Opens the hottest function of a name, if there is one. @param {string} name */
function nameLink(name) {
  const routine = routinesByName.get(name)?.[0];
  return routine ? routineLink(routine) : name;
}

/** Opens the function that a line is written in. @param {Routine | undefined} routine @param {Saved.Place} place */
function placeLink(routine, place) {
  const label = fileName(placeKey(place));
  return routine && label ? filled(link(opening(routine, place), [label], "function"), { title: placeKey(place) }, []) : label;
}

/** @template Row @param {string} title @param {(row: Row) => Routine} routineOf @returns {Column<Row>} */
function routineColumn(title, routineOf) {
  // The short name leads, so that the order is that of what is shown.
  const value = (/** @type {Row} */ row) => `${routineOf(row).short} ${routineOf(row).name} ${routineOf(row).object}`;
  return { title, kind: "name", value, show: (row) => [routineLink(routineOf(row))] };
}

/** @template {Saved.Place} Row @param {(row: Row) => Routine | undefined} routineOf @returns {Column<Row>} */
function placeColumn(routineOf) {
  return { title: "Line", kind: "text", value: (row) => fileName(placeKey(row)), show: (row) => [placeLink(routineOf(row), row)] };
}

/** @template Row @param {(row: Row) => Saved.Cost} costOf @param {string} of @returns {Column<Row>} */
function countColumn(costOf, of) {
  return { title: MEASURE_TITLES[of], kind: "count", value: (row) => amount(costOf(row), of) };
}

/** @template Row @param {(row: Row) => Saved.Cost} costOf @returns {Column<Row>} */
function shareColumn(costOf, of = measure, title = "Share") {
  return { title, kind: "share", value: (row) => shareOf(amount(costOf(row), of), of) };
}

/** For rows that have no other measure. Its title says so if the page is ranked by another. @template Row @param {(row: Row) => Saved.Cost} costOf */
function instructionShareColumn(costOf) {
  return shareColumn(costOf, "instructions", isByInstructions() ? "Share" : "Instr.");
}

/** A share and a count, and the repetitions too if the program has enough to matter. @template Row @param {(row: Row) => Saved.Cost} costOf */
function costColumns(costOf) {
  const repeatsMuch = isByInstructions() && 100 * amount(profile, "repetitions") >= profile.instructions;
  return [shareColumn(costOf), ...[measure, ...(repeatsMuch ? ["repetitions"] : [])].map((of) => countColumn(costOf, of))];
}

/** @returns {Column<Saved.Cost>[]} */
function instructionColumns() {
  const itself = (/** @type {Saved.Cost} */ cost) => cost;
  return [instructionShareColumn(itself), countColumn(itself, "instructions")];
}

/** @template Row @param {(row: Row) => Routine | undefined} routineOf */
function whenOpen(routineOf) {
  return { keys: ["function"], is: (/** @type {Row} */ row) => routineOf(row) === openRoutine() };
}

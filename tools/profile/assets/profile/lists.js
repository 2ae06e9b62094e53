// The lists that lead to a function: the user's own lines, and everything else by its cost.

/** The function that a line is written in, of those with its name. @param {Saved.OwnLine} line */
function authorOfOwnLine(line) {
  const namesakes = routinesByName.get(line.name) ?? [];
  const hasLine = (/** @type {Routine} */ it) => piecesOf(it).some(({ place }) => placeKey(place) === placeKey(line));
  return namesakes.length > 1 ? namesakes.find(hasLine) : namesakes[0];
}

/** The function that a line is written in, which may have been inlined into the one that has its code. @param {Saved.Line} line */
function authorOfLine(line) {
  const span = profile.functions[line.function].code?.find((it) => profile.lines[it.line ?? -1] === line);
  return frameOf(line.function, span).routine;
}

function ownLinesCard() {
  const inLibraries = (/** @type {Saved.OwnLine} */ line) => (isByInstructions() ? line.in_libraries : 0);
  const wordsOf = (/** @type {Saved.OwnLine} */ line) => textAt(line)?.trim() ?? `in ${routinesByName.get(line.name)?.[0].short ?? line.name}`;
  /** @type {Column<Saved.OwnLine>[]} */
  const columns = [
    { title: "Share", kind: "share", value: (line) => shareOf(amount(line) + inLibraries(line)) },
    ...costColumns((/** @type {Saved.OwnLine} */ line) => line).slice(1),
    { title: "In libraries", kind: "count", value: inLibraries },
    placeColumn(authorOfOwnLine),
    { title: "Source", kind: "name", value: wordsOf, show: (line) => [html("span", { title: wordsOf(line) }, [wordsOf(line)])] },
  ];
  const lines = heaviestFirst(profile.own_lines, (line) => heat(line) + inLibraries(line));
  const chosen = { keys: ["line"], is: (/** @type {Saved.OwnLine} */ line) => placeKey(line) === view.get("line") };
  const toolbar = [html("h2", {}, ["Your lines"]), note(`with the library code that they inline${isByInstructions() ? " or call" : ""}`)];
  return card("own", toolbar, [table("own", lines, columns, { chosen })]);
}

function functionsTable() {
  const routineOf = (/** @type {Frame} */ frame) => frame.routine;
  const savedOf = (/** @type {Frame} */ frame) => profile.functions[frame.real];
  /** @type {Column<Frame>[]} */
  const ofCalls = [
    { title: "With callees", kind: "share", value: (it) => shareOf(savedOf(it).inclusive) },
    { title: "Calls", kind: "count", value: (it) => savedOf(it).calls },
  ];
  const columns = [...costColumns(savedOf), ...(isByInstructions() ? ofCalls : []), routineColumn("Function", routineOf)];
  const rows = heaviestFirst(realFrames, ({ own }) => heat(own));
  return table("functions", rows, columns, { search: "search", chosen: whenOpen(routineOf) });
}

/** The hottest of the user's lines that these frames were inlined at, and how many others there are. @param {Frame[]} inlinings */
function inlinedAt(inlinings) {
  const [hottest, ...others] = ownPlacesOf(inlinings);
  if (!hottest) return [];
  return [" ", faint("at ", placeLink(hottest.routine, hottest.place), others.length > 0 ? ` and ${grouped(others.length)} more` : "")];
}

/** @param {string} id @param {Frame[]} inlinings @param {string} [search] */
function inlinedTable(id, inlinings, search) {
  const sums = sumByRoutine(inlinings);
  /** @type {Column<(typeof sums)[number]>[]} */
  const columns = [
    ...costColumns((/** @type {{total: Saved.Cost}} */ it) => it.total),
    shareColumn((it) => it.own, measure, "Itself"),
    { ...routineColumn("Inlined function, and your line", (it) => it.routine), show: (it) => [routineLink(it.routine), ...inlinedAt(it.frames)] },
  ];
  return table(id, sums, columns, { search, chosen: whenOpen((it) => it.routine) });
}

function linesTable() {
  /** @type {Column<Saved.Line>[]} */
  const columns = [
    ...costColumns((/** @type {Saved.Line} */ line) => line),
    placeColumn(authorOfLine),
    routineColumn("Function", (line) => routines[line.function]),
  ];
  return table("lines", heaviestFirst(profile.lines, heat), columns, { search: "search" });
}

function callsTable() {
  const author = (/** @type {Saved.Call} */ call) => frameAt(call.caller, call.sites?.[0].address ?? -1).routine;
  const caller = routineColumn("Caller", (/** @type {Saved.Call} */ call) => routines[call.caller]);
  /** @type {Column<Saved.Call>[]} */
  const columns = [
    instructionShareColumn((call) => call),
    { title: "Calls", kind: "count", value: (call) => call.calls },
    {
      ...caller,
      value: (call) => `${caller.value(call)} ${placeKey(call)}`,
      show: (call) => [routineLink(routines[call.caller]), " ", faint(placeLink(author(call), call))],
    },
    routineColumn("Callee", (call) => routines[call.callee]),
  ];
  return table("calls", profile.calls, columns, { search: "search" });
}

/** @template {Saved.Cost} Row @param {string} id @param {Row[]} rows @param {Column<Row>[]} columns */
function plainTable(id, rows, columns) {
  return table(id, rows, [...instructionColumns(), ...columns], { search: "search" });
}

function objectsTable() {
  return plainTable("objects", profile.objects, [{ title: "Object", kind: "name", value: (it) => it.name }]);
}

function programsTable() {
  return plainTable("programs", profile.processes, [
    { title: "Process", kind: "id", value: (it) => it.pid },
    { title: "Ended by", kind: "text", value: (it) => it.ending ?? "" },
    { title: "Command", kind: "name", value: (it) => it.command.join(" ") },
  ]);
}

function threadsTable() {
  return plainTable("threads", profile.threads, [
    { title: "Process", kind: "id", value: (it) => it.pid },
    { title: "Thread", kind: "id", value: (it) => it.tid },
  ]);
}

function listsCard() {
  /** @type {[title: string, isWorthShowing: boolean, draw: () => Child | Child[]][]} */
  const lists = [
    ["Functions", true, functionsTable],
    ["Inlined", inlinedFrames.length > 0, () => inlinedTable("inlined", inlinedFrames, "search")],
    ["Lines", profile.lines.length > 0, linesTable],
    ["Calls", profile.calls.length > 0, callsTable],
    ["Objects", profile.objects.length > 0, objectsTable],
    ["Programs", profile.processes.length > 1, programsTable],
    ["Threads", profile.threads.length > 1, threadsTable],
    ["Regions", profile.regions.length > 0, () => regionsTable("regions", profile.regions, "search")],
  ];
  const [row, page] = tabs("list", lists.filter(([, shown]) => shown).map(([title, , draw]) => [title, () => [draw()].flat()]));
  return card("lists", [row, searchBox("search", "Search")], [page]);
}

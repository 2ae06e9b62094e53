// Puts the page of a profile together.

const profile = /** @type {Saved.Profile} */ (data);

/** The columns of a count, and of its share of the whole. @template Row @param {string} title @param {(row: Row) => number} value @returns {Column<Row>[]} */
function cost(title, value) {
  return [
    { title, kind: "count", value },
    { title: "Share", kind: "share", value: (row) => value(row) / Math.max(1, profile.instructions) },
  ];
}

function header() {
  const { instructions, functions, processes, threads, cpu, machine, ending, only_in, missing_processes } = profile;
  /** @type {[string, string | number | null][]} */
  const figures = [
    ["Instructions", grouped(instructions)],
    ["Only in", only_in],
    ["Functions", grouped(functions.length)],
    ["Programs", processes.length],
    ["Not counted", missing_processes],
    ["Threads", threads.length],
    ["CPU", cpu],
    ["Machine", machine],
    ["Ended by", ending],
  ];
  return html("header", {}, [
    html("p", { class: "brand" }, ["plait profile"]),
    html("h1", {}, [profile.command.join(" ")]),
    facts(figures.filter(([, value]) => value).map(([label, value]) => [label, String(value)])),
  ]);
}

function hotRegions() {
  const detail = html("div");
  const table = new Table(
    [
      { title: "Share", kind: "share", value: (it) => it.share },
      { title: "Region", kind: "code", value: (it) => it.name },
      { title: "Class", kind: "text", value: (it) => it.class },
      { title: "Entries", kind: "count", value: (it) => it.entries },
      { title: "Trip count", kind: "count", value: (it) => it.loops[0]?.trip_count ?? 0 },
      { title: "Strands", kind: "count", value: (it) => it.strands },
      { title: "Bundle fill", kind: "share", value: (it) => it.bundle_fill },
      { title: "Speculation held", kind: "count", value: (it) => it.speculation.successes },
      { title: "Failed", kind: "count", value: (it) => it.speculation.failures },
    ],
    profile.regions,
    (region) => detail.replaceChildren(regionView(region)),
  );
  table.choose(profile.regions[0]);
  const search = searchBox("Search", (wanted) => table.search(wanted));
  return card("regions", [html("h2", {}, ["Hot regions"]), search], [table.element, detail]);
}

/** @param {{file?: string, line?: number}} source */
function placeOf({ file, line }) {
  return file ? `${file}:${line}` : "";
}

function counts() {
  const nameOf = (/** @type {number} */ index) => profile.functions[index].name;
  /** @template {{instructions: number}} Row @param {Row[]} rows @param {Column<Row>[]} columns */
  const table = (rows, columns, title = "Instructions") =>
    new Table([...cost(title, (/** @type {Row} */ it) => it.instructions), ...columns], rows);

  const tables = {
    Functions: table(profile.functions, [
      ...cost("With callees", (/** @type {{inclusive: number}} */ it) => it.inclusive),
      { title: "Calls", kind: "count", value: (it) => it.calls },
      { title: "Function", kind: "code", value: (it) => it.name },
      { title: "Object", kind: "path", value: (it) => it.object },
    ]),
    Lines: table(profile.lines, [
      { title: "Function", kind: "code", value: (it) => nameOf(it.function) },
      { title: "Line", kind: "path", value: placeOf },
    ]),
    Calls: table(
      profile.calls,
      [
        { title: "Calls", kind: "count", value: (it) => it.calls },
        { title: "Caller", kind: "code", value: (it) => nameOf(it.caller) },
        { title: "Callee", kind: "code", value: (it) => nameOf(it.callee) },
        { title: "Line", kind: "path", value: placeOf },
      ],
      "With callees",
    ),
    Objects: table(profile.objects, [{ title: "Object", kind: "code", value: (it) => it.name }]),
    Programs: table(profile.processes, [
      { title: "Process", kind: "id", value: (it) => it.pid },
      { title: "Command", kind: "code", value: (it) => it.command.join(" ") },
    ]),
    Threads: table(profile.threads, [
      { title: "Process", kind: "id", value: (it) => it.pid },
      { title: "Thread", kind: "id", value: (it) => it.tid },
    ]),
  };
  return tabbedTables("counts", Object.entries(tables).filter(([, { rows }]) => rows.length > 0));
}

document.body.append(header());
if (profile.stacks.length > 0) document.body.append(flameGraph(profile));
if (profile.regions.length > 0) document.body.append(hotRegions());
document.body.append(counts());

// The hot regions, and the one that is open.

/** @param {string} id @param {Saved.Region[]} regions @param {string} [search] */
function regionsTable(id, regions, search) {
  const open = (/** @type {Saved.Region} */ region) =>
    link({ region: profile.regions.indexOf(region), trace: null, pin: null }, [hex(region.address)], "region");
  /** @type {Column<Saved.Region>[]} */
  const columns = [
    { title: "Share", kind: "share", value: (it) => it.share },
    { title: "Region", kind: "text", value: (it) => hex(it.address), show: (it) => [open(it)] },
    routineColumn("Function", (it) => routines[it.function]),
    { title: "Class", kind: "name", value: (it) => it.class },
    { title: "Strands", kind: "count", value: (it) => it.strands },
    { title: "Bundle fill", kind: "share", value: (it) => it.bundle_fill },
  ];
  const shown = table(id, regions, columns, { search, chosen: { keys: ["region"], is: (it) => it === itemAt("region", profile.regions) } });
  return [shown, note(`The profile keeps only its ${counted(profile.regions.length, "hottest region")}. Choose one for its strands and bundles.`)];
}

/** A trace's own instructions, and those whose operations the translator moved into it. @param {Saved.Region} region @param {number} index */
function codeOf({ code, traces }, index) {
  const addresses = new Set(traces[index].operations.map(({ address }) => address));
  const own = code.filter(({ trace }) => trace === index);
  for (const { address } of own) addresses.delete(address);
  return [...own, ...code.filter(({ address }) => addresses.delete(address))];
}

/** @param {Saved.Region} region @param {number} index */
function traceView(region, index) {
  const trace = region.traces[index];
  const panes = { x86: x86Pane(codeOf(region, index)), strands: strandsPane(trace), bundles: bundlesPane(trace) };
  const titled = Object.entries(panes).map(([title, pane]) => html("div", {}, [note(title), oneTabStop(pane)]));
  return [highlighting(Object.values(panes), region, index), html("div", { class: "panes" }, titled)];
}

/** The traces are in order of the operations that ran in them. @param {Saved.Region} region */
function tracesView(region) {
  const { traces } = region;
  const order = heaviestFirst([...traces.keys()], (index) => traces[index].count * traces[index].operations.length).map(String);
  const describe = (/** @type {string} */ index) => {
    const { address, count, cycles } = traces[Number(index)];
    const origin = address === null ? "added by the translator" : `at ${hex(address)}`;
    return `t${index} ${origin} · entered ${counted(count, "time")} · ${counted(cycles, "cycle")}`;
  };
  const kinds = Object.entries({ value: "a value", sync: "a sync bit", token: "a token" });
  const legend = note("Strands wait for", ...kinds.map(([kind, words]) => html("span", { class: "key", "data-kind": kind }, [words])));
  return [
    html("div", { class: "toolbar" }, [menu("trace", counted(traces.length, "trace"), order.map((it) => [it, describe(it)])), legend]),
    live(html("div"), ["trace"], () => traceView(region, Number(oneOf("trace", order)))),
  ];
}

/** An exit is to a function's name and an offset, or to something else. @param {string} target */
function exitTarget(target) {
  const name = routinesByName.has(target) ? target : target.replace(/\+0x[0-9a-f]+$/, "");
  return [nameLink(name), target.slice(name.length)];
}

/** @param {Saved.Region} region */
function flowTables({ loops, exits }) {
  const loopTable = table("loops", loops, [
    { title: "Loop at", kind: "name", value: (it) => it.address, show: (it) => [hex(it.address)] },
    { title: "Entries", kind: "count", value: (it) => it.entries },
    { title: "Iterations", kind: "count", value: (it) => it.iterations },
    { title: "Trip count", kind: "count", value: (it) => it.trip_count },
  ]);
  const exitTable = table("exits", exits, [
    { title: "Exit at", kind: "text", value: (it) => it.from, show: (it) => [hex(it.from)] },
    { title: "To", kind: "name", value: (it) => it.to, show: (it) => exitTarget(it.to) },
    { title: "Taken", kind: "count", value: (it) => it.taken },
  ]);
  return html("div", { class: "flow" }, [...(loops.length > 0 ? [loopTable] : []), ...(exits.length > 0 ? [exitTable] : [])]);
}

/** @param {Saved.Region} region */
function regionView(region) {
  const { successes, failures } = region.speculation;
  const close = link({ region: null, trace: null, pin: null }, ["Close"], "function");
  const title = html("h3", {}, [`Region at ${hex(region.address)} in `, routineLink(routines[region.function])]);
  return [
    html("div", { class: "toolbar" }, [title, filled(close, { class: "aside" }, [])]),
    facts([
      ["Share", percent(region.share)],
      ["Entries", grouped(region.entries)],
      ["Machine", profile.machine],
      ["Strands", region.strands],
      ["Bundle fill", percent(region.bundle_fill)],
      ["Speculation", successes + failures > 0 && `${grouped(successes)} held, ${grouped(failures)} failed`],
    ]),
    html("p", { class: "advice" }, [`Class: ${region.class}. Limit: ${region.limit}. Remedy: ${region.remedy}.`]),
    ...(region.traces.length > 0 ? tracesView(region) : []),
    flowTables(region),
  ];
}

function regionCard() {
  const section = card("region", [], []);
  return live(section, ["region"], () => {
    const region = itemAt("region", profile.regions);
    section.hidden = !region;
    return region ? regionView(region) : [];
  });
}

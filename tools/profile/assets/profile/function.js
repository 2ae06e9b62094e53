// The open function: its costs, its callers and callees, and its code.

/** @param {Routine} routine */
function routineFacts({ real, inlinings }) {
  const withShare = (/** @type {number} */ count, of = "instructions") => `${grouped(count)} (${percent(shareOf(count, of))})`;
  const inlined = inlinings.reduce((sum, { total }) => charge(sum, total), noCost());
  const all = charge(charge(noCost(), inlined), real ?? noCost());
  return facts([
    ["Instructions", real && withShare(real.instructions)],
    ["With callees", real && withShare(real.inclusive)],
    ["Calls", real?.calls && grouped(real.calls)],
    [`Inlined at ${counted(inlinings.length, "place")}`, inlinings.length > 0 && withShare(inlined.instructions)],
    ["Repetitions", all.repetitions && grouped(all.repetitions)],
    [MEASURE_TITLES[measure], pageData.events.includes(measure) && withShare(amount(all), measure)],
  ]);
}

/** @param {string} id @param {string} title @param {Edge[]} edges */
function edgesTable(id, title, edges) {
  if (edges.length === 0) return note(`No ${id}`);
  const show = (/** @type {Edge} */ { routine, place }) => [routineLink(routine, place), " ", faint(fileName(placeKey(place)))];
  /** @type {Column<Edge>[]} */
  const columns = [
    instructionShareColumn((edge) => edge.cost),
    { title: "Calls", kind: "count", value: (edge) => edge.calls ?? 0, show: ({ calls }) => [calls === undefined ? faint("inlined") : grouped(calls)] },
    { title, kind: "name", value: ({ routine, place }) => `${routine.short} ${placeKey(place)}`, show },
  ];
  return table(id, edges, columns);
}

/** @param {Routine} routine @param {ReturnType<typeof annotate>} annotation */
function codeTabs(routine, { lines, pieces }) {
  const within = inlinedFrames.filter(({ parent }) => parent && chainOf(parent).some((outer) => outer.routine === routine));
  const hosts = hostsOf(routine);
  const hasItsCode = (/** @type {Saved.Region} */ region) =>
    hosts.has(region.function) && region.code.some(({ address }) => positionIn(routine, frameAt(region.function, address)));
  const regions = profile.regions.filter(hasItsCode);

  const lacksSource = pieces.length > 0 && !lines.some(({ place }) => place && textAt(place));
  /** @type {[string, () => Child[]][]} */
  const pages = [
    ["Source", () => sourceView(lines)],
    ["Disassembly", () => [...(lacksSource ? sourceProblems(lines) : []), ...disassemblyView(routine, pieces)]],
  ];
  // The first is the default, and instructions say more than lines without text.
  if (lacksSource) pages.reverse();
  if (within.length > 0) pages.push(["Inlined", () => [inlinedTable("within", within)]]);
  if (regions.length > 0) pages.push(["Regions", () => regionsTable("its-regions", regions)]);
  return tabs("tab", pages);
}

function functionCard() {
  return live(card("function", [], []), ["function"], () => {
    const routine = openRoutine();
    const annotation = annotate(routine);
    const [callers, callees] = [callersOf(routine), merged(annotation.lines.flatMap(({ edges }) => edges))];
    const hasLongNames = [callers, callees].some((edges) => edges.slice(0, 5).some((edge) => labelOf(edge.routine).length > 30));
    return [
      html("div", { class: "toolbar" }, [html("h3", {}, [labelOf(routine)]), faint(`in ${fileName(routine.object)}`)]),
      ...(routine.name === routine.short ? [] : [html("p", { class: "whole-name scroll faint code" }, [routine.name])]),
      routineFacts(routine),
      html("div", { class: hasLongNames ? "edges stacked" : "edges" }, [edgesTable("callers", "Caller", callers), edgesTable("callees", "Callee", callees)]),
      ...codeTabs(routine, annotation),
    ];
  });
}

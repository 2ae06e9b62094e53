// Gathers a function's code and calls by its own lines. What was inlined into it counts at the line where that was done.

/**
 * @typedef {object} Position Where a function is, while some code runs within it.
 * @property {Saved.Place} [place] Its own line.
 * @property {Routine} [through] The function that was inlined there, if the code is in one.
 */

/**
 * @typedef {object} Edge The calls between two functions, or the code of one that was inlined into the other.
 * @property {Routine} routine The other end.
 * @property {Saved.Cost} cost Of calls, only the instructions are known.
 * @property {number | undefined} calls Absent if it was inlined.
 * @property {Saved.Place} [place]
 */

/** @typedef {Position & {real: number, index: number, span: Saved.Span}} Piece */
/** @typedef {{place?: Saved.Place, cost: Saved.Cost, edges: Edge[]}} AnnotatedLine */

/** Absent if `routine` is not around the code. @param {Routine} routine @param {Frame} innermost @param {Saved.Place} [place] @returns {Position | undefined} */
function positionIn(routine, innermost, place) {
  const chain = chainOf(innermost);
  const depth = chain.findIndex((frame) => frame.routine === routine);
  if (depth < 0) return undefined;
  return depth === 0 ? { place } : { place: chain[depth - 1].place, through: chain[depth - 1].routine };
}

/** Sums those that have the same function, line and kind, and puts the hottest first. @param {Edge[]} edges */
function merged(edges) {
  /** @type {Map<string, Edge>} */
  const sums = new Map();
  for (const { routine, cost, calls, place } of edges) {
    const key = JSON.stringify([routine.key, placeKey(place), calls === undefined]);
    const sum = entry(sums, key, () => ({ routine, place, cost: noCost(), calls: undefined }));
    charge(sum.cost, cost);
    if (calls !== undefined) sum.calls = (sum.calls ?? 0) + calls;
  }
  return heaviestFirst([...sums.values()], ({ cost }) => cost.instructions);
}

/** The calls that `routine` has a part in, each at its own line. @param {Routine} routine @param {Saved.Call} call @returns {Edge[]} */
function edgesOf(routine, call) {
  // An earlier plait saved no sites, and no inlined functions either.
  return (call.sites ?? [{ ...call, address: -1 }]).flatMap(({ address, calls, instructions }) => {
    const position = positionIn(routine, frameAt(call.caller, address), call);
    return position ? [{ routine: routines[call.callee], place: position.place, calls, cost: { instructions } }] : [];
  });
}

/** Those that call it, and those that it was inlined into. @param {Routine} routine */
function callersOf(routine) {
  const calls = profile.calls.filter(({ callee }) => routines[callee] === routine).flatMap((call) => {
    const caller = routines[call.caller];
    return edgesOf(caller, call).map((edge) => ({ ...edge, routine: caller }));
  });
  const inlinings = routine.inlinings.flatMap(({ parent, place, total }) =>
    parent ? [{ routine: parent.routine, place, cost: total, calls: undefined }] : [],
  );
  return merged([...calls, ...inlinings]);
}

/** The indices of the real functions that have its code. @param {Routine} routine */
function hostsOf(routine) {
  const inlinedInto = heaviestFirst(routine.inlinings, ({ total }) => heat(total)).map(({ real }) => real);
  return new Set(routine.real ? [routines.indexOf(routine), ...inlinedInto] : inlinedInto);
}

/** Its code, by real function and then by address. @param {Routine} routine @returns {Piece[]} */
function piecesOf(routine) {
  return [...hostsOf(routine)].flatMap((real) =>
    (profile.functions[real].code ?? []).flatMap((span, index) => {
      const position = positionIn(routine, frameOf(real, span), profile.lines[span.line ?? -1]);
      return position ? [{ ...position, real, index, span }] : [];
    }),
  );
}

/** @param {Routine} routine */
function annotate(routine) {
  /** By `placeKey`. @type {Map<string, AnnotatedLine>} */
  const lines = new Map();
  const lineAt = (/** @type {Saved.Place | undefined} */ place) =>
    entry(lines, placeKey(place), () => ({ place, cost: noCost(), edges: [] }));

  const [pieces, hosts] = [piecesOf(routine), hostsOf(routine)];
  for (const { place, through, span } of pieces) {
    const cost = costOfSpan(span);
    charge(lineAt(place).cost, cost);
    if (through) lineAt(place).edges.push({ routine: through, cost, calls: undefined });
  }
  if (routine.real && !routine.real.code) {
    // An earlier plait saved only lines.
    const saved = profile.lines.filter((line) => routines[line.function] === routine);
    for (const line of saved) charge(lineAt(line).cost, line);
    const unplaced = saved.reduce((rest, line) => rest - line.instructions, routine.real.instructions);
    if (unplaced > 0) charge(lineAt(undefined).cost, { instructions: unplaced });
  }
  for (const call of profile.calls.filter(({ caller }) => hosts.has(caller))) {
    for (const { place, ...edge } of edgesOf(routine, call)) lineAt(place).edges.push(edge);
  }
  for (const line of lines.values()) line.edges = merged(line.edges);
  return { pieces, lines: [...lines.values()] };
}

/** The inlined functions that have these frames, each with its cost there. @param {Frame[]} inlinings */
function sumByRoutine(inlinings) {
  /** @type {Map<Routine, {routine: Routine, own: Saved.Cost, total: Saved.Cost, frames: Frame[]}>} */
  const sums = new Map();
  const included = new Set(inlinings);
  for (const frame of inlinings) {
    const { routine } = frame;
    const sum = entry(sums, routine, () => ({ routine, own: noCost(), total: noCost(), frames: [] }));
    const isNested = chainOf(frame).slice(1).some((outer) => outer.routine === routine && included.has(outer));
    charge(sum.own, frame.own);
    if (!isNested) charge(sum.total, frame.total);
    sum.frames.push(frame);
  }
  return heaviestFirst([...sums.values()], ({ total }) => heat(total));
}

/** The user's own lines at which these frames were inlined, however deeply, the hottest first. @param {Frame[]} inlinings */
function ownPlacesOf(inlinings) {
  /** By `placeKey`. @type {Map<string, {routine: Routine, place: Saved.Place, cost: Saved.Cost}>} */
  const sums = new Map();
  for (const frame of inlinings) {
    const { parent, place } = chainOf(frame).find((it) => placeKey(it.place) && ownFiles.has(it.place?.file)) ?? {};
    if (parent && place) charge(entry(sums, placeKey(place), () => ({ routine: parent.routine, place, cost: noCost() })).cost, frame.total);
  }
  return heaviestFirst([...sums.values()], ({ cost }) => heat(cost));
}

// The instructions of a function that ran, with their counts and where they come from.

/** The callees of each instruction of a real function, by its address. @param {number} real */
function targetsIn(real) {
  /** @type {Map<number, Routine[]>} */
  const targets = new Map();
  for (const { callee, sites = [] } of profile.calls.filter(({ caller }) => caller === real)) {
    for (const { address } of sites) entry(targets, address, () => []).push(routines[callee]);
  }
  return targets;
}

/** The function's own line, and then the innermost function that was inlined there. @param {Piece} piece @returns {ListingRow} */
function originRow({ real, span, place, through }) {
  const inlined = () => (through ? [" › ", routineLink(frameOf(real, span).routine, profile.lines[span.line ?? -1])] : []);
  const source = place && !through ? `  ${textAt(place)?.trim() ?? ""}` : "";
  return { kind: "remark", place, text: () => [(fileName(placeKey(place)) || "no line") + source, ...inlined()] };
}

/** @param {Piece} piece @param {[number, string][]} instructions @param {Map<number, Routine[]>} targets @returns {ListingRow[]} */
function instructionRows({ span, place }, instructions, targets) {
  return instructions.map(([address, text], index) => {
    const isLast = index === instructions.length - 1;
    const plain = { instructions: span.count, events: { estimated_cycles: span.count } };
    const stubs = isLast && span.in_stubs ? [faint(`  with ${grouped(span.in_stubs)} in stubs`)] : [];
    const callees = () => (targets.get(address) ?? []).flatMap((callee) => ["  → ", routineLink(callee)]);
    const cost = isLast ? costOfSpan(span, span.length - index) : plain;
    return { kind: "code", cost, place, margin: hex(address), text: () => [text, ...callees(), ...stubs] };
  });
}

/** The code that is in one real function. @param {number} real @param {Piece[]} pieces */
function copyRows(real, pieces) {
  const { budget, functions } = pageData.disassembly;
  const [spans, targets] = [functions[real], targetsIn(real)];
  if (!spans) {
    return [remark(`Left out, as a page holds ${grouped(budget)} instructions, the hottest functions first. plait report --annotate has all.`)];
  }
  return pieces.flatMap((piece, index) => {
    const before = pieces[index - 1];
    const hasMoved = placeKey(piece.place) !== placeKey(before?.place) || piece.span.inlined !== before?.span.inlined;
    return [...(hasMoved ? [originRow(piece)] : []), ...instructionRows(piece, spans[piece.index], targets)];
  });
}

/** @param {Routine} routine @param {Piece[]} pieces */
function disassemblyView(routine, pieces) {
  if (pieces.length === 0) {
    const isOld = Boolean(routine.real?.instructions);
    return [note(isOld ? "The profile has no counts by instruction, since an earlier plait saved it." : "None of its own instructions were counted.")];
  }
  const rows = [...hostsOf(routine)].flatMap((real) => [
    ...(routines[real] === routine ? [] : [remark("Inlined into ", routineLink(routines[real]))]),
    ...copyRows(real, pieces.filter((piece) => piece.real === real)),
  ]);
  return [listing(rows, "Address", "Instructions that ran")];
}

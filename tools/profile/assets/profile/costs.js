// What was counted, and which of those measures the visitor has chosen.

const pageData = /** @type {PageData} */ (data);
const { profile } = pageData;

/** @type {Record<string, string>} */
const MEASURE_TITLES = {
  instructions: "Instructions",
  repetitions: "Repetitions",
  reads: "Reads",
  writes: "Writes",
  l1i_misses: "L1i misses",
  l1d_misses: "L1d misses",
  ll_misses: "LL misses",
  branches: "Branches",
  mispredictions: "Mispredicted",
  estimated_cycles: "Estimated cycles",
};
const MEASURES = ["instructions", ...(profile.repetitions === undefined ? [] : ["repetitions"]), ...pageData.events];

let measure = MEASURES[0];

function isByInstructions() {
  return measure === "instructions";
}

/** @param {Saved.Cost} cost */
function amount(cost, of = measure) {
  return (of === "instructions" || of === "repetitions" ? cost[of] : cost.events?.[of]) ?? 0;
}

/** @param {number} count */
function shareOf(count, of = measure) {
  return count / Math.max(1, amount(profile, of));
}

/** What makes code hot. A long copy is, though it has few instructions. @param {Saved.Cost} cost */
function heat(cost) {
  return amount(cost) + (isByInstructions() ? amount(cost, "repetitions") : 0);
}

/** @template Row @param {Row[]} rows @param {(row: Row) => number} weigh */
function heaviestFirst(rows, weigh) {
  return rows.toSorted((a, b) => weigh(b) - weigh(a));
}

/** @returns {Saved.Cost} */
function noCost() {
  return { instructions: 0 };
}

/** Returns `sum`, with `more` added to it. @param {Saved.Cost} sum @param {Saved.Cost} more */
function charge(sum, more) {
  sum.instructions += more.instructions;
  sum.repetitions = (sum.repetitions ?? 0) + (more.repetitions ?? 0);
  for (const event of pageData.events) (sum.events ??= {})[event] = amount(sum, event) + amount(more, event);
  return sum;
}

/** Of its last `length` instructions. The others have no events, and take a cycle each. @param {Saved.Span} span @returns {Saved.Cost} */
function costOfSpan(span, length = span.length) {
  const { count, in_stubs = 0, repetitions, events } = span;
  const estimated_cycles = (events?.estimated_cycles ?? 0) - count * (span.length - length);
  return { instructions: count * length + in_stubs, repetitions, events: events && { ...events, estimated_cycles } };
}

// The functions, real and inlined, and their frames, as `src/inline/frames.rs` has them.

/**
 * @typedef {object} Routine A function as the source has it, wherever its code went.
 * @property {string} name
 * @property {string} short
 * @property {string} object
 * @property {string} [origin]
 * @property {string} key What the URL calls it. Unlike an index, this outlasts a new profile of the same program.
 * @property {Saved.Function} [real] Absent if it was only ever inlined.
 * @property {Frame[]} inlinings Without those that lie within another of its frames.
 */

/**
 * @typedef {object} Frame A real function, or one place where a function was inlined.
 * @property {Routine} routine
 * @property {number} real The index of the real function that has its code.
 * @property {Saved.Cost} own
 * @property {Saved.Cost} total With the frames within it.
 * @property {Frame} [parent]
 * @property {Saved.Place} [place] Where in its parent it was inlined.
 */

/** @type {Map<string, Routine>} */
const routinesByKey = new Map();
/** @type {Map<string, Routine[]>} */
const routinesByName = new Map();

/** The real ones come first, so an index into the profile's functions is one into these. @type {Routine[]} */
const routines = pageData.functions.map((named, index) => {
  const key = routinesByKey.has(named.short) ? `${named.short}~${index}` : named.short;
  const routine = { ...named, key, real: profile.functions[index], inlinings: [] };
  routinesByKey.set(key, routine);
  entry(routinesByName, named.name, () => []).push(routine);
  return routine;
});

/** @type {Frame[]} */
const realFrames = profile.functions.map((own, real) => ({ routine: routines[real], real, own, total: own }));
const inlinedFrames = linkInlinedFrames();
const excerpts = new Map(pageData.sources.map((excerpt) => [excerpt.file, excerpt]));
/** The user's, as opposed to those of libraries. */
const ownFiles = new Set(profile.own_lines.map(({ file }) => file));
const defaultRoutine = firstRoutine();

/** @template Key, Value @param {Map<Key, Value>} map @param {Key} key @param {() => NoInfer<Value>} create */
function entry(map, key, create) {
  if (!map.has(key)) map.set(key, create());
  return /** @type {Value} */ (map.get(key));
}

function linkInlinedFrames() {
  /** @type {Frame[]} */
  const linked = [];
  profile.inlined.forEach((own, index) => {
    const routine = routines[pageData.inlined[index]];
    const parent = own.parent === undefined ? realFrames[own.function] : linked[own.parent];
    linked.push({ routine, real: own.function, own, total: charge(noCost(), own), parent, place: own });
    if (!chainOf(parent).some((outer) => outer.routine === routine)) routine.inlinings.push(linked[index]);
  });
  for (const { parent, total } of linked.toReversed()) if (parent?.parent) charge(parent.total, total);
  return linked;
}

/** A frame and those around it, innermost first. @param {Frame} innermost @returns {Frame[]} */
function chainOf(innermost) {
  return innermost.parent ? [innermost, ...chainOf(innermost.parent)] : [innermost];
}

/** The innermost frame of one of a real function's spans. @param {number} real @param {Saved.Span} [span] */
function frameOf(real, span) {
  return span?.inlined === undefined ? realFrames[real] : inlinedFrames[span.inlined];
}

/** The same, for an instruction. @param {number} real @param {number} address */
function frameAt(real, address) {
  return frameOf(real, profile.functions[real].code?.findLast((span) => span.address <= address));
}

/** `file:line`, or nothing for code that the compiler could not place. @param {Saved.Place} [place] */
function placeKey(place) {
  return place?.file && place.line ? `${place.file}:${place.line}` : "";
}

/** @param {Saved.Place} place */
function textAt({ file = "", line = 0 }) {
  return excerpts.get(file)?.lines[line];
}

/** The hottest that the user can change, since its source is theirs and is at hand. Failing that, the hottest of all. */
function firstRoutine() {
  const hasText = (file = "") => Object.keys(excerpts.get(file)?.lines ?? {}).length > 0;
  return routines.find(({ real }) => real && ownFiles.has(real.file) && hasText(real.file)) ?? routines[0];
}

function openRoutine() {
  return routinesByKey.get(view.get("function") ?? "") ?? defaultRoutine;
}

// The page of `plait sim`: where the cycles went on each core, in each function and in each region.

/**
 * @typedef {object} Timed What `src/report/` calls figures.
 * @property {number} cycles
 * @property {number} ipc
 * @property {Record<string, number>} breakdown
 * @property {Record<string, Record<string, number> | undefined>} causes
 */
/** @typedef {Timed & { name: string, object: string, address?: string }} TimedCode */
/** @typedef {Timed & { core: string, functions: TimedCode[], regions: TimedCode[] }} TimedCore */

const simulation = /** @type {{
  title: string, notes: string[], summary: string[][][], buckets: [string, string][], cores: TimedCore[], short_names: string[],
  timelines: (Timeline | null)[]
}} */ (data);

/** Issuing is green, and the stalls follow in the order of the breakdown. */
const BUCKET_HUES = [140, 345, 275, 28, 50, 200];

/** @param {number} bucket */
function swatch(bucket) {
  return html("i", { style: `--hue:${BUCKET_HUES[bucket]}` });
}

/** @param {Timed} timed @param {number} longest The cycles that would fill the width. */
function stackedBar({ cycles, breakdown }, longest) {
  const pieces = simulation.buckets.map(([key, words], index) =>
    html("span", { title: `${words}: ${grouped(breakdown[key])}`, style: `flex:${breakdown[key]} 0 0;--hue:${BUCKET_HUES[index]}` }),
  );
  return html("div", { class: "stack", style: `width:${(100 * cycles) / longest}%` }, pieces);
}

/** One bar in figures: each bucket, and under it its causes. @param {string} title @param {Timed} timed */
function causesView(title, { cycles, breakdown, causes }) {
  /** @type {(label: Child[], count: number, kind: string) => HTMLElement} */
  const line = (label, count, kind) =>
    html("tr", { class: kind }, [
      html("td", {}, label),
      ...[grouped(count), percent(count / (cycles || 1))].map((figure) => html("td", { class: "count" }, [figure])),
    ]);
  const tables = simulation.buckets.map(([key, words], index) => {
    const happened = Object.entries(causes[key] ?? {}).filter(([, count]) => count > 0);
    const details = happened.map(([cause, count]) => line([cause.replaceAll("_", " ")], count, "cause"));
    return html("table", {}, [html("tbody", {}, [line([swatch(index), words], breakdown[key], "bucket"), ...details])]);
  });
  return [html("h3", {}, [title]), html("div", { class: "buckets" }, tables)];
}

/**
 * Bars on one scale, beside the causes of the one that is chosen.
 * @template {Timed} Row
 * @param {string} key The view's key for the choice.
 * @param {Map<string, Row>} rows By their values of that key. The first is the default.
 * @param {Column<[string, Row]>[]} labels
 * @param {(row: Row) => string} titleOf
 */
function barChart(key, rows, labels, titleOf) {
  const entries = [...rows];
  const longest = entries.reduce((most, [, { cycles }]) => Math.max(most, cycles), 1);
  const chosen = () => rows.get(view.get(key) ?? "") ?? entries[0][1];
  /** @type {Column<[string, Row]>[]} */
  const columns = [
    ...labels,
    { title: "Breakdown", kind: "picture", value: ([, it]) => it.cycles, show: ([, it]) => [stackedBar(it, longest)] },
    { title: "Cycles", kind: "count", value: ([, it]) => it.cycles },
    { title: "IPC", kind: "count", value: ([, it]) => it.ipc, show: ([, it]) => [it.ipc.toFixed(2)] },
  ];
  if (entries.length === 0) return note("Nothing was measured.");
  return html("div", { class: "chart" }, [
    table(key, entries, columns, { search: `${key}.search`, chosen: { keys: [key], is: ([, it]) => it === chosen() } }),
    live(html("div", { id: `${key}-causes`, class: "causes", tabindex: -1 }), [key], () => causesView(titleOf(chosen()), chosen())),
  ]);
}

function coresCard() {
  const cores = new Map(simulation.cores.map((it) => [it.core, it]));
  /** @type {Column<[string, TimedCore]>} */
  const label = { title: "Core", kind: "text", value: ([core]) => core, show: ([core]) => [link({ core }, [core])] };
  return card("cores", [html("h2", {}, ["Cycles"])], [barChart("core", cores, [label], ({ core }) => core)]);
}

/** @param {TimedCode} code */
function identityOf({ name, object }) {
  return JSON.stringify([name, object]);
}

/** @param {TimedCode} code */
function titleOfCode({ address, name, object }) {
  return [address, name, object && `in ${fileName(object)}`].filter(Boolean).join(" ");
}

/** What the page and its URL call each function. */
const shortNames = new Map(simulation.cores[0].functions.map((code, index) => [identityOf(code), simulation.short_names[index]]));

/** @type {Column<[string, TimedCode]>} */
const FUNCTION_LABEL = {
  title: "Function",
  kind: "name",
  value: ([, code]) => `${shortNames.get(identityOf(code)) ?? ""} ${code.name}`,
  show: ([, code]) => {
    const short = shortNames.get(identityOf(code));
    return [short ? link({ function: short }, wrappable(short), "function-causes") : code.name];
  },
};

/** @type {Column<[string, TimedCode]>} */
const REGION_LABEL = { title: "Region", kind: "text", value: ([region]) => region, show: ([region]) => [link({ region }, [region], "region-causes")] };

/** The functions or the regions, on the chosen core. @param {"function" | "region"} key @param {string} title @param {Column<[string, TimedCode]>[]} labels */
function codeCard(key, title, labels) {
  const names = simulation.cores.map(({ core }) => core);
  const keyOf = (/** @type {TimedCode} */ code) => (key === "region" ? (code.address ?? "cold") : (shortNames.get(identityOf(code)) ?? ""));
  const chart = live(html("div"), ["core"], () => {
    const core = simulation.cores[names.indexOf(oneOf("core", names))];
    const rows = new Map(core[`${key}s`].toSorted((a, b) => b.cycles - a.cycles).map((code) => [keyOf(code), code]));
    return [barChart(key, rows, labels, titleOfCode)];
  });
  const cores = names.length > 1 ? [menu("core", "on", names.map((name) => [name, name]))] : [];
  return card(`${key}s`, [html("h2", {}, [title]), ...cores, searchBox(`${key}.search`, "Search")], [chart]);
}

function timelineCard() {
  const names = simulation.cores.map(({ core }) => core);
  const cores = names.length > 1 ? [menu("core", "on", names.map((name) => [name, name]))] : [];
  const timeline = live(html("div"), ["core"], () => timelineView(simulation.timelines[names.indexOf(oneOf("core", names))]));
  return card("timeline", [html("h2", {}, ["Timeline"]), ...cores], [timeline]);
}

function sideBySide() {
  const line = (/** @type {"th" | "td"} */ tag, /** @type {string[]} */ cells) =>
    html("tr", {}, cells.map((text, column) => html(tag, column > 0 ? { class: "count" } : {}, [text])));
  const [[heading, ...totals], ...others] = simulation.summary;
  const sections = [totals, ...others].map((lines) => html("tbody", {}, lines.map((cells) => line("td", cells))));
  const figures = html("table", {}, [html("thead", {}, [line("th", heading)]), ...sections]);
  return card("figures", [html("h2", {}, ["Causes, rates and events"])], [html("div", { class: "scroll", tabindex: 0 }, [figures])]);
}

document.body.append(
  html("h1", {}, [html("span", { class: "brand" }, ["plait sim "]), simulation.title]),
  html("p", { class: "faint" }, [[...simulation.notes, "The models are for comparing designs, and do not predict a real chip's time."].join(" ")]),
  coresCard(),
  codeCard("function", "Functions", [FUNCTION_LABEL]),
  codeCard("region", "Regions", [REGION_LABEL, FUNCTION_LABEL]),
  timelineCard(),
  sideBySide(),
  note(KEYBOARD_HINT),
);

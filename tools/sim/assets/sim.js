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
  title: string, notes: string[], summary: string[][][], buckets: [string, string][], cores: TimedCore[]
}} */ (data);

const MOST_BARS = 40;
/** Issuing is green, and the stalls follow in the order of the breakdown. */
const BUCKET_HUES = [140, 345, 275, 28, 50, 200];

function bucketLegend() {
  const swatch = (/** @type {number} */ index) => html("i", { style: `--hue:${BUCKET_HUES[index]}` });
  const entries = simulation.buckets.map(([, words], index) => html("span", {}, [swatch(index), words]));
  return html("div", { class: "legend" }, entries);
}

/** @param {Timed} timed @param {number} longest The cycles that would fill the width. */
function stackedBar({ cycles, breakdown, causes }, longest) {
  const pieces = simulation.buckets.map(([key, words], index) => {
    const details = Object.entries(causes[key] ?? {}).filter(([, count]) => count > 0);
    const lines = details.map(([cause, count]) => `\n  ${cause}: ${grouped(count)}`);
    const title = `${words}: ${grouped(breakdown[key])} (${percent(breakdown[key] / (cycles || 1))})${lines.join("")}`;
    return html("span", { title, style: `flex:${breakdown[key]} 0 0;--hue:${BUCKET_HUES[index]}` });
  });
  return html("div", { class: "stack", style: `width:${(100 * cycles) / longest}%` }, pieces);
}

/** Labelled bars on one scale. @param {[string, Timed][]} rows */
function stackedBars(rows) {
  const longest = Math.max(1, ...rows.map(([, { cycles }]) => cycles));
  const cells = rows.flatMap(([label, timed]) => [
    html("div", { class: "code", title: label }, [label]),
    stackedBar(timed, longest),
    html("div", { class: "figure" }, [grouped(timed.cycles)]),
    html("div", { class: "figure faint" }, [`IPC ${timed.ipc.toFixed(2)}`]),
  ]);
  return html("div", { class: "bars" }, cells);
}

/** The costliest functions or regions that match a search, on a chosen core. @param {"functions" | "regions"} list @param {string} title */
function costliest(list, title) {
  const holder = html("div", { class: "scroll" });
  const tabs = simulation.cores.map(({ core }) => html("button", { class: "pill" }, [core]));
  let [chosen, wanted] = [0, ""];
  const draw = () => {
    tabs.forEach((tab, index) => tab.setAttribute("aria-pressed", String(index === chosen)));
    /** @type {[string, Timed][]} */
    const rows = simulation.cores[chosen][list].map((code) => [`${code.address ?? ""} ${code.name}`.trim(), code]);
    const matching = rows.filter(([label]) => label.toLowerCase().includes(wanted));
    holder.replaceChildren(stackedBars(matching.toSorted((a, b) => b[1].cycles - a[1].cycles).slice(0, MOST_BARS)));
  };
  tabs.forEach((tab, index) =>
    tab.addEventListener("click", () => {
      chosen = index;
      draw();
    }),
  );
  const search = searchBox("Search", (text) => {
    wanted = text;
    draw();
  });
  draw();
  return card(list, [html("h2", {}, [title]), ...tabs, search], [holder]);
}

function sideBySide() {
  const line = (/** @type {"th" | "td"} */ tag, /** @type {string[]} */ cells) =>
    html("tr", {}, cells.map((text, column) => html(tag, column > 0 ? { class: "number" } : {}, [text])));
  const [[heading, ...totals], ...others] = simulation.summary;
  const sections = [totals, ...others].map((lines) => html("tbody", {}, lines.map((cells) => line("td", cells))));
  const table = html("table", {}, [html("thead", {}, [line("th", heading)]), ...sections]);
  return card("figures", [html("h2", {}, ["Causes, rates and events"])], [html("div", { class: "scroll" }, [table])]);
}

document.body.append(
  html("h1", {}, [html("span", { class: "brand" }, ["plait sim "]), simulation.title]),
  html("p", { class: "faint" }, [[...simulation.notes, "The models are not validated against hardware."].join(" ")]),
  card("cores", [html("h2", {}, ["Cycles"]), bucketLegend()], [stackedBars(simulation.cores.map((it) => [it.core, it]))]),
  costliest("functions", "Functions"),
  costliest("regions", "Regions"),
  sideBySide(),
);

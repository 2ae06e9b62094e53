// One hot region, trace by trace: x86, strands and bundles. Whatever comes from one x86 instruction lights up together.

/** @param {number} address */
function hex(address) {
  return address.toString(16);
}

/** An operation, less the writes that a fault there would have to finish. @param {string} text */
function withoutPending(text) {
  return text.replace(/ <[^>]*>/, "");
}

/** @param {Saved.Instruction[]} code */
function x86Pane(code) {
  const lines = code.flatMap(({ address, text, count, source }, index) => {
    const cells = [html("span", { class: "faint" }, [`${hex(address)}  `]), text];
    const line = html("div", { "data-address": address, title: `ran ${grouped(count)} times` }, cells);
    const startsLine = source && source !== code[index - 1]?.source;
    return startsLine ? [html("div", { class: "source", title: source }, [fileName(source)]), line] : [line];
  });
  return html("div", { class: "x86 code" }, lines);
}

/** Each operation goes in the first row below its strand's last, and below those that it waits for. @param {Saved.Trace} trace */
function rowsOf({ operations, waits }) {
  /** @type {number[]} */
  const rows = [];
  /** @type {Map<number, number>} */
  const latest = new Map();
  operations.forEach(({ strand }, index) => {
    const awaited = waits.filter(({ from, to }) => to === index && from < index).map(({ from }) => rows[from]);
    rows.push(Math.max(latest.get(strand) ?? 0, ...awaited) + 1);
    latest.set(strand, rows[index]);
  });
  return rows;
}

/** @param {Saved.Trace} trace */
function strandsPane(trace) {
  const [ROW, BOX, LETTER, GAP, MOST_LETTERS] = [23, 17, 6.65, 20, 27];
  const { operations, waits } = trace;
  const rows = rowsOf(trace);
  const height = (Math.max(0, ...rows) + 1) * ROW;
  const drawing = svg("svg");

  /** @type {Map<number, {left: number, width: number}>} */
  const lanes = new Map();
  let right = 0;
  for (const strand of new Set(operations.map((it) => it.strand).toSorted((a, b) => a - b))) {
    const letters = operations.filter((it) => it.strand === strand).map(({ text }) => withoutPending(text).length);
    const [left, width] = [right + 4, Math.min(Math.max(8, ...letters), MOST_LETTERS) * LETTER + 10];
    lanes.set(strand, { left, width });
    drawing.append(svg("rect", { class: "lane", x: left - 4, width: width + 8, height, rx: 6 }));
    drawing.append(svg("text", { class: "label", x: left + 5, y: 15 }, [`strand ${strand}`]));
    right = left + width + GAP;
  }
  // It shrinks a little to fit, and beyond that it scrolls.
  filled(drawing, { viewBox: `0 0 ${right} ${height}`, style: `width:clamp(${0.72 * right}px,100%,${right}px)` }, []);
  const boxOf = (/** @type {number} */ index) => ({ left: 0, width: 0, ...lanes.get(operations[index].strand), top: rows[index] * ROW });

  for (const { from, to, kind, register } of waits) {
    const [start, end] = [boxOf(from), boxOf(to)];
    const [x1, x2] = start.left < end.left ? [start.left + start.width, end.left] : [start.left, end.left + end.width];
    const [y1, y2, middle] = [start.top + BOX / 2, end.top + BOX / 2, (x1 + x2) / 2];
    const curve = svg("path", { d: `M${x1} ${y1}C${middle} ${y1} ${middle} ${y2} ${x2} ${y2}` });
    const ends = { "data-address": operations[to].address, "data-from": operations[from].address };
    const parts = [svg("title", {}, [`${kind} ${register}`]), curve, svg("circle", { cx: x2, cy: y2, r: 3.5 })];
    drawing.append(svg("g", { class: "wait", "data-kind": kind, ...ends }, parts));
  }
  operations.forEach(({ text, strand, address }, index) => {
    const { left, width, top } = boxOf(index);
    const plain = withoutPending(text);
    const shown = plain.length > MOST_LETTERS ? `${plain.slice(0, MOST_LETTERS - 1)}…` : plain;
    const box = svg("rect", { x: left, y: top, width, height: BOX, rx: 4 });
    const parts = [svg("title", {}, [text]), box, svg("text", { x: left + 5, y: top + 12.5 }, [shown])];
    drawing.append(svg("g", { class: "operation", "data-address": address, style: `--hue:${hue(strand)}` }, parts));
  });
  return html("div", { class: "strands" }, [drawing]);
}

/** @param {Saved.Trace} trace */
function bundlesPane({ bundles, operations }) {
  const drawn = bundles.map(({ template, slots, stops }) => {
    const lines = slots.map((index, slot) => {
      const stop = stops.includes(slot) ? " ;;" : "";
      if (index === null) return html("div", { class: "faint" }, [`nop${stop}`]);
      const { text, strand, address } = operations[index];
      return html("div", { "data-address": address, title: text, style: `--hue:${hue(strand)}` }, [withoutPending(text) + stop]);
    });
    return html("div", { class: "bundle" }, template ? [html("span", { class: "template" }, [template]), ...lines] : lines);
  });
  return html("div", { class: "bundles code" }, drawn);
}

/** A trace's own instructions, and those whose operations the translator moved into it. @param {Saved.Region} region @param {number} index */
function codeOf({ code, traces }, index) {
  const addresses = new Set(traces[index].operations.map(({ address }) => address));
  const own = code.filter(({ trace }) => trace === index);
  for (const { address } of own) addresses.delete(address);
  return [...own, ...code.filter(({ address }) => addresses.delete(address))];
}

/** Its panes are drawn when it is first opened. @param {Saved.Region} region @param {number} index @param {boolean} open */
function traceView(region, index, open) {
  const trace = region.traces[index];
  const origin = trace.address === null ? "added by the translator" : `at ${hex(trace.address)}`;
  const title = `${origin} · entries ${grouped(trace.count)} · cycles ${trace.cycles}`;
  const summary = html("summary", {}, [`t${index} `, html("span", { class: "faint" }, [title])]);
  const view = html("details", open ? { open: "" } : {}, [summary]);
  const draw = () => {
    if (!view.open || view.children.length > 1) return;
    const headings = ["x86", "strands", "bundles"].map((heading) => html("div", { class: "heading" }, [heading]));
    const panes = [x86Pane(codeOf(region, index)), strandsPane(trace), bundlesPane(trace)];
    view.append(html("div", { class: "panes" }, [...headings, ...panes]));
  };
  view.addEventListener("toggle", draw);
  draw();
  return view;
}

/** @param {HTMLElement} view */
function linkOnHover(view) {
  const light = (/** @type {string | null | undefined} */ address) => {
    for (const part of view.querySelectorAll("[data-address]")) {
      const addresses = [part.getAttribute("data-address"), part.getAttribute("data-from")];
      part.classList.toggle("marked", Boolean(address) && addresses.includes(address ?? ""));
    }
  };
  view.addEventListener("mouseover", ({ target }) => {
    if (target instanceof Element) light(target.closest("[data-address]")?.getAttribute("data-address"));
  });
  view.addEventListener("mouseleave", () => light(null));
}

/** @param {Saved.Region} region */
function flowTables({ loops, exits }) {
  const loopTable = new Table(
    [
      { title: "Loop at", kind: "code", value: (it) => hex(it.address) },
      { title: "Entries", kind: "count", value: (it) => it.entries },
      { title: "Iterations", kind: "count", value: (it) => it.iterations },
      { title: "Trip count", kind: "count", value: (it) => it.trip_count },
    ],
    loops,
  );
  const exitTable = new Table(
    [
      { title: "Exit at", kind: "code", value: (it) => hex(it.from) },
      { title: "To", kind: "code", value: (it) => it.to },
      { title: "Taken", kind: "count", value: (it) => it.taken },
    ],
    exits,
  );
  return html("div", { class: "flow" }, [loopTable, exitTable].filter((it) => it.rows.length > 0).map((it) => it.element));
}

/** The traces are in order of the operations that ran in them, and the first few are open. @param {Saved.Region} region */
function regionView(region) {
  const weights = region.traces.map(({ count, operations }) => count * operations.length);
  const order = [...region.traces.keys()].toSorted((a, b) => weights[b] - weights[a]);
  const traces = order.map((index, rank) => traceView(region, index, rank < 3 && weights[index] * 10 >= weights[order[0]]));
  const keys = Object.entries({ value: "a value", sync: "a sync bit", token: "a token" });
  const legend = keys.map(([kind, label]) => html("span", { class: "key", "data-kind": kind }, [label]));
  const advice = `Class: ${region.class}. Limit: ${region.limit}. Remedy: ${region.remedy}.`;
  const view = html("div", { class: "region" }, [
    html("div", { class: "toolbar" }, [html("h3", {}, [region.name]), html("span", { class: "faint" }, ["Strands wait for"]), ...legend]),
    html("p", { class: "advice" }, [advice]),
    html("div", { class: "scroll traces" }, traces),
    flowTables(region),
  ]);
  linkOnHover(view);
  return view;
}

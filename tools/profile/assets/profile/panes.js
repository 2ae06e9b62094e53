// One trace of a hot region, three times over: as x86, as strands and as bundles.

/** An operation, less the writes that a fault there would have to finish. @param {string} text */
function withoutPending(text) {
  return text.replace(/ <[^>]*>/, "");
}

/** The attributes of something that can be highlighted, and described in the status line. @param {number} address @param {string} description */
function partOf(address, description) {
  return { href: hashWith({ pin: hex(address) }), "data-address": hex(address), "aria-label": description };
}

/** @param {Saved.Instruction[]} code */
function x86Pane(code) {
  const lines = code.flatMap(({ address, text, count, source }, index) => {
    const line = html("a", partOf(address, `${text} · ran ${counted(count, "time")}`), [faint(`${hex(address)}  `), text]);
    const startsLine = source && source !== code[index - 1]?.source;
    return startsLine ? [html("div", { class: "source", title: source }, [fileName(source)]), line] : [line];
  });
  return html("div", { class: "x86 scroll code" }, lines);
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
    const ends = { "data-to": hex(operations[to].address), "data-from": hex(operations[from].address) };
    const parts = [svg("title", {}, [`${kind} ${register}`]), curve, svg("circle", { cx: x2, cy: y2, r: 3.5 })];
    drawing.append(svg("g", { class: "wait", "data-kind": kind, ...ends }, parts));
  }
  operations.forEach(({ text, strand, address }, index) => {
    const awaited = waits.filter(({ to }) => to === index).map(({ kind, register }) => ` · waits for ${kind} ${register}`);
    const { left, width, top } = boxOf(index);
    const plain = withoutPending(text);
    const shown = plain.length > MOST_LETTERS ? `${plain.slice(0, MOST_LETTERS - 1)}…` : plain;
    const box = svg("rect", { x: left, y: top, width, height: BOX, rx: 4 });
    const attributes = { ...partOf(address, text + awaited.join("")), class: "operation", style: `--hue:${hue(strand)}` };
    drawing.append(svg("a", attributes, [box, svg("text", { x: left + 5, y: top + 12.5 }, [shown])]));
  });
  return html("div", { class: "strands scroll" }, [drawing]);
}

/** @param {Saved.Trace} trace */
function bundlesPane({ bundles, operations }) {
  const drawn = bundles.map(({ template, slots, stops }) => {
    const lines = slots.map((index, slot) => {
      const stop = stops.includes(slot) ? " ;;" : "";
      if (index === null) return html("div", { class: "faint" }, [`nop${stop}`]);
      const { text, strand, address } = operations[index];
      return html("a", { ...partOf(address, `${text} · strand ${strand}`), style: `--hue:${hue(strand)}` }, [withoutPending(text) + stop]);
    });
    return html("div", { class: "bundle" }, template ? [html("span", { class: "template" }, [template]), ...lines] : lines);
  });
  return html("div", { class: "bundles scroll code" }, drawn);
}

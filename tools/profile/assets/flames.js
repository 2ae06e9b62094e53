// The flame graph. Callers are above their callees, and a frame's colour is that of its object.

/**
 * @typedef {object} Frame
 * @property {string} name
 * @property {string} object
 * @property {number} total
 * @property {Frame[]} children
 * @property {Frame} [parent]
 */

/** @param {Saved.Profile} profile @returns {Frame} The root. */
function frameTree({ stacks, functions }) {
  /** @type {Frame} */
  const root = { name: "all", object: "", total: 0, children: [] };
  /** @type {Frame[]} */
  const frames = [];
  for (const stack of stacks) {
    const { name, object } = stack.function === null ? { name: "[other calls]", object: "" } : functions[stack.function];
    const parent = stack.parent === null ? root : frames[stack.parent];
    const frame = { name, object, total: stack.instructions, children: [], parent };
    frames.push(frame);
    parent.children.push(frame);
  }
  for (const frame of [root, ...frames].toReversed()) {
    if (frame.parent) frame.parent.total += frame.total;
    frame.children.sort((a, b) => b.total - a.total);
  }
  return root;
}

/** @param {Saved.Profile} profile */
function flameGraph(profile) {
  const NARROWEST = 0.001;
  const root = frameTree(profile);
  const hues = new Map(profile.objects.map(({ name }, index) => [name, hue(index)]));
  const [graph, status] = [html("div", { class: "flames" }), html("p", { class: "status code" })];
  let [zoomed, wanted, deepest] = [root, "", 0];

  const matches = (/** @type {Frame} */ frame) => wanted !== "" && frame.name.toLowerCase().includes(wanted);
  /** @type {(frame: Frame) => number} */
  const matched = (frame) => (matches(frame) ? frame.total : frame.children.reduce((sum, it) => sum + matched(it), 0));
  const amount = (/** @type {number} */ count) => `${grouped(count)} instructions, ${percent(count / root.total)}`;

  /** @param {Frame} frame @param {number} depth @param {number} left @param {number} width */
  function drawFrame(frame, depth, left, width) {
    const colour = hues.has(frame.object) ? `;--colour:hsl(${hues.get(frame.object)} var(--fill))` : "";
    const style = `--depth:${depth};left:${100 * left}%;width:${100 * width}%${colour}`;
    const box = html("button", { style, title: frame.name, tabindex: width < 0.05 ? -1 : 0 }, width > 0.015 ? [frame.name] : []);
    box.classList.toggle("marked", matches(frame));
    box.addEventListener("mouseenter", () => status.replaceChildren(`${amount(frame.total)}  ${frame.name}  ${frame.object}`));
    box.addEventListener("click", () => {
      zoomed = frame;
      draw();
    });
    graph.append(box);
    deepest = Math.max(deepest, depth);
  }

  /** @param {Frame} frame @param {number} depth @param {number} left */
  function drawCallees(frame, depth, left) {
    for (const child of frame.children) {
      const width = child.total / zoomed.total;
      if (!(width >= NARROWEST)) break;
      drawFrame(child, depth, left, width);
      drawCallees(child, depth + 1, left);
      left += width;
    }
  }

  function draw() {
    const path = [zoomed];
    while (path[0].parent) path.unshift(path[0].parent);
    graph.replaceChildren();
    deepest = 0;
    path.forEach((frame, depth) => drawFrame(frame, depth, 0, 1));
    drawCallees(zoomed, path.length, 0);
    graph.style.setProperty("--depth", String(deepest + 1));
    status.replaceChildren(wanted ? `Under the matches: ${amount(matched(root))}` : "Click a frame to zoom.");
  }

  const search = searchBox("Highlight", (text) => {
    wanted = text;
    draw();
  });
  const legend = profile.objects.slice(0, 5).map(({ name, instructions }, index) => {
    const label = `${fileName(name)} ${percent(instructions / profile.instructions)}`;
    return html("span", { class: "key", style: `--colour:hsl(${hue(index)} var(--solid))`, title: name }, [label]);
  });
  draw();
  return card("flames", [html("h2", {}, ["Flame graph"]), ...legend, search], [html("div", { class: "scroll" }, [graph]), status]);
}

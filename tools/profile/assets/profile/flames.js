// The flame graph. Callers are above their callees, and a flame's colour is that of its object.

/**
 * @typedef {object} Flame
 * @property {string} label
 * @property {number} total
 * @property {Flame[]} children
 * @property {number | null} index Of its stack. The root has none.
 * @property {Routine} [routine]
 * @property {Flame} [parent]
 */

/** As parts of the graph's width. */
const [NARROWEST_FLAME, NARROWEST_LABELLED] = [0.003, 0.04];

function flameTree() {
  /** @type {Flame} */
  const root = { label: "all", total: 0, children: [], index: null };
  /** @type {Flame[]} */
  const flames = [];
  profile.stacks.forEach((stack, index) => {
    const routine = stack.function === null ? undefined : routines[stack.function];
    const parent = stack.parent === null ? root : flames[stack.parent];
    flames.push({ label: routine?.short ?? "[other calls]", total: stack.instructions, children: [], index, routine, parent });
    parent.children.push(flames[index]);
  });
  for (const flame of [root, ...flames].toReversed()) {
    if (flame.parent) flame.parent.total += flame.total;
    flame.children.sort((a, b) => b.total - a.total);
  }
  return { root, flames };
}

/** @param {Flame} flame @returns {number} How many it is, with those below it. */
function sizeOf(flame) {
  return flame.children.reduce((sum, child) => sum + sizeOf(child), 1);
}

/** Places the flames row by row, which is the order for the arrow keys. @param {Flame} zoomed */
function layOut(zoomed) {
  const path = [zoomed];
  while (path[0].parent) path.unshift(path[0].parent);
  const placed = path.map((flame, depth) => ({ flame, depth, left: 0, width: 1 }));
  let tooNarrow = 0;
  for (let next = path.length - 1; next < placed.length; next++) {
    let { flame, depth, left } = placed[next];
    for (const child of flame.children) {
      const width = child.total / zoomed.total;
      if (width >= NARROWEST_FLAME) placed.push({ flame: child, depth: depth + 1, left, width });
      else tooNarrow += sizeOf(child);
      left += width;
    }
  }
  return { placed, tooNarrow, above: path.length - 1 };
}

/** @param {Flame} flame */
function isFound({ label, routine }) {
  const text = wanted("find");
  return text !== "" && `${label}\n${routine?.name ?? ""}`.toLowerCase().includes(text);
}

/** The instructions under the flames that match. @param {Flame} flame @returns {number} */
function foundIn(flame) {
  return isFound(flame) ? flame.total : flame.children.reduce((sum, child) => sum + foundIn(child), 0);
}

/** @param {Flame} zoomed @param {HTMLElement} status Tells of the flame that has the pointer or the focus. */
function flameGraph(zoomed, status) {
  const hues = new Map(profile.objects.map(({ name }, index) => [name, hue(index)]));
  const { placed, tooNarrow, above } = layOut(zoomed);
  const links = placed.map(({ flame, depth, left, width }) => {
    const { label, total, index, routine } = flame;
    const colour = routine && hues.has(routine.object) ? `;--colour:hsl(${hues.get(routine.object)} var(--fill))` : "";
    const style = `--depth:${depth};left:${100 * left}%;width:${100 * width}%${colour}`;
    const box = link({ zoom: index, ...(routine && opening(routine)) }, width > NARROWEST_LABELLED ? [label] : []);
    const describe = () => status.replaceChildren(`${percent(shareOf(total, "instructions"))}  ${grouped(total)}  ${label}`);
    for (const type of ["pointerenter", "focus"]) box.addEventListener(type, describe);
    return filled(box, { style, class: depth < above ? "above" : "", "aria-label": label, "data-key": String(index) }, []);
  });
  const graph = html("div", { class: "flames", style: `--depth:${(placed.at(-1)?.depth ?? 0) + 1}` }, links);
  scrollBoxTo(links[above]);

  const found = html("p", { class: "found" });
  watch(found, ["find"], () => {
    links.forEach((box, index) => box.classList.toggle("marked", index >= above && isFound(placed[index].flame)));
    const count = foundIn(zoomed);
    found.hidden = !wanted("find");
    found.textContent = `Under the matches: ${grouped(count)} instructions, ${percent(count / (zoomed.total || 1))} of ${zoomed.label}`;
  });
  const cut = tooNarrow > 0 ? [note(`Too narrow to draw: ${counted(tooNarrow, "frame")}. Zoom in to see more.`)] : [];
  return [found, html("div", { class: "scroll" }, [oneTabStop(graph, links[above])]), status, ...cut];
}

function objectLegend() {
  const MOST_KEYS = 4;
  const keys = profile.objects.slice(0, MOST_KEYS).map(({ name }, index) =>
    html("span", { class: "key", style: `--colour:hsl(${hue(index)} var(--solid))` }, [fileName(name)]),
  );
  const rest = profile.objects.length - MOST_KEYS;
  return note(...keys, ...(rest > 0 ? [link({ list: "objects" }, [`and ${counted(rest, "more object")}`], "lists")] : []));
}

function flamesCard() {
  const { root, flames } = flameTree();
  const graph = live(html("div"), ["zoom"], () => {
    const zoomed = itemAt("zoom", flames) ?? root;
    const status = html("p", { class: "status code" }, ["Choose a frame to zoom to it and open its function."]);
    const ways = [link({ zoom: null }, ["Zoom out"]), ...(zoomed.routine ? [html("span", {}, ["Go to ", routineLink(zoomed.routine)])] : [])];
    return [...flameGraph(zoomed, status), ...(zoomed === root ? [] : [note(...ways)])];
  });
  return card("flames", [html("h2", {}, ["Flame graph"]), note("by instructions"), searchBox("find", "Highlight")], [graph, objectLegend()]);
}

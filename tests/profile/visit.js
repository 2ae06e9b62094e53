// Uses a profile's page as a visitor would, and then replaces its body with the verdict.

/** @param {string} selector */
function all(selector) {
  return /** @type {HTMLElement[]} */ ([...document.querySelectorAll(selector)]);
}

/** @param {unknown} holds @param {string} claim */
function expect(holds, claim) {
  if (!holds) throw new Error(`expected that ${claim}`);
}

/** @param {string} section @param {string} text */
function typeInto(section, text) {
  const input = /** @type {HTMLInputElement} */ (all(`${section} input`)[0]);
  input.value = text;
  input.dispatchEvent(new Event("input"));
}

/** @param {string} selector @param {string} text */
function labelled(selector, text) {
  return all(selector).filter((element) => element.textContent === text)[0];
}

/** The cells of the table that is showing. @param {number} position */
function shownColumn(position) {
  return all(`#counts .scroll:not([hidden]) td:nth-child(${position})`).map((element) => element.textContent);
}

function visitFlames() {
  const before = labelled(".flames button", "catcher").offsetWidth;
  labelled(".flames button", "catcher").click();
  expect(labelled(".flames button", "catcher").offsetWidth > 2 * before, "a frame widens when it is clicked");
  expect(!labelled(".flames button", "tail_first"), "zooming hides other frames");
  labelled(".flames button", "all").click();
  typeInto("#flames", "TAIL_");
  expect(all(".flames .marked").length === 2, "a search marks frames");
}

function visitTables() {
  expect(shownColumn(6)[0] === profile.functions[0].name, "an odd name is shown as it is");
  labelled("#counts th", "Calls").click();
  const mostCalls = Math.max(...profile.functions.map(({ calls }) => calls));
  expect(shownColumn(5)[0] === grouped(mostCalls), "a click sorts downwards");
  labelled("#counts th", "Calls").click();
  expect(shownColumn(5)[0] === "–", "another sorts upwards");
  typeInto("#counts", "tail_");
  expect(shownColumn(6).toSorted().join() === "tail_first,tail_second", "a search leaves only matches");
  labelled("#counts .pill", "Calls").click();
  expect(shownColumn(4).includes("main"), "a tab shows another table");
}

function visitRegions() {
  all("#regions tbody tr[tabindex]").forEach((row, index) => {
    row.click();
    expect(all(".region h3")[0].textContent === profile.regions[index].name, "a click shows that region");
    const operation = all(".operation")[0];
    operation.dispatchEvent(new MouseEvent("mouseover", { bubbles: true }));
    const lefts = [".x86", ".strands", ".bundles"].map((pane) => all(pane)[0].offsetLeft);
    expect(lefts[0] < lefts[1] && lefts[1] < lefts[2], "the panes are side by side");
    expect(operation.classList.contains("marked") && all(".bundles .marked").length > 0, "hovering links strands to bundles");
    if (index === 0) expect(all(".x86 .marked").length > 0 && all(".wait").length > 0, "x86 is linked, and waits are drawn");
  });
}

try {
  expect(all("img, b").length === 0 && all("script").length === 3, "guest text makes no elements");
  expect(performance.getEntriesByType("resource").length === 0, "nothing is fetched");
  visitFlames();
  visitTables();
  visitRegions();
  const red = Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)?.[0]);
  document.body.replaceChildren(`works in ${red > 128 ? "light" : "dark"}`);
} catch (error) {
  document.body.replaceChildren(String(error));
}

// The page of `plait sim`, by keyboard alone.

import assert from "node:assert/strict";
import { withBrowser } from "./browser.mjs";
import { grouped, number, read } from "./expected.mjs";

const functionCount = read("sim.json").functions.length;

/** The figures beside a chart are those of its chosen bar. */
async function chosenBar(browser, key) {
  const [row] = await browser.rows(`#${key}-table .chosen`);
  const buckets = await browser.texts(`#${key}-causes .bucket td:nth-child(2)`);
  assert.equal(grouped(buckets.reduce((sum, text) => sum + number(text), 0)), row.Cycles);
  return row;
}

async function visit(browser) {
  await browser.open("page.html");
  assert.equal(await browser.text("#functions .note span"), `Rows 1 to 100 of ${functionCount}`);
  const inOrder = await chosenBar(browser, "function");
  assert.equal(inOrder.Function, "scatter");
  const issues = (await browser.texts("#timeline td.count")).map(number);
  assert.ok(issues.length > 10 && issues.at(-1) > issues[0], `${issues}`);

  await browser.pressUntil("Tab", "#cores tbody a");
  await browser.press("ArrowDown", "Enter");
  assert.equal((await chosenBar(browser, "core")).Core, "strands");
  assert.notEqual((await chosenBar(browser, "function")).Cycles, inOrder.Cycles);

  await browser.pressUntil("Tab", "#functions input");
  await browser.press(..."leaf");
  await browser.pressUntil("Tab", "#functions tbody a");
  await browser.press("Enter");
  assert.ok(await browser.shows("#function-causes h3"));
  await browser.reload();
  assert.equal((await chosenBar(browser, "function")).Function, "leaf");
  assert.equal(await browser.run(() => document.querySelector("#functions select").value), "strands");

  for (let step = 0; step < 3; step++) await browser.back();
  assert.deepEqual(await chosenBar(browser, "function"), inOrder);
  await browser.pressUntil("Tab", "#functions button", "Show more");
  await browser.press("Enter");
  assert.ok((await browser.rows("#function-table tbody tr")).length > 100);
  await browser.pressUntil("Tab", "#regions tbody a");
  await browser.press("ArrowDown", "Enter");
  assert.deepEqual(await chosenBar(browser, "region"), (await browser.rows("#region-table tbody tr"))[1]);
  assert.ok(await browser.fitsItsWidth());
}

await withBrowser(visit);

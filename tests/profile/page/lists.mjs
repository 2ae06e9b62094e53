// The tables and the flame graph.

import assert from "node:assert/strict";
import { withBrowser } from "./browser.mjs";
import { grouped, named, number, read } from "./expected.mjs";

const profile = read("saved.json");
const focused = (browser) => browser.run(() => document.activeElement.textContent);

async function sortAndSearch(browser) {
  await browser.open("page.html");
  await browser.click("#lists .tabs a", "Lines");
  await browser.pressUntil("Tab", "#lists input");
  await browser.press(..."GUEST.c");
  await browser.pressUntil("Tab", "#lists th a");
  await browser.pressUntil("ArrowRight", "#lists th a", "Line");
  const lineNumbers = async () => (await browser.rows("#lists tbody tr")).map((row) => Number(row.Line.split(":")[1]));
  const ascending = profile.lines.filter(({ file }) => file.endsWith("guest.c")).map(({ line }) => line).toSorted((a, b) => a - b);
  assert.ok(ascending.includes(9) && ascending.includes(13));
  await browser.press("Enter");
  assert.deepEqual(await lineNumbers(), ascending);
  await browser.press("Enter");
  assert.equal(await focused(browser), "Line");
  await browser.reload();
  assert.deepEqual(await lineNumbers(), ascending.toReversed());

  for (let step = 0; step < 3; step++) await browser.back();
  assert.equal(await browser.run(() => location.hash + document.querySelector("#lists input").value), "#list=lines");
}

async function longTable(browser) {
  await browser.open("page.html");
  const count = profile.functions.length;
  assert.ok(count > 100);
  assert.equal(await browser.text("#lists .note span"), `Rows 1 to 100 of ${count}`);
  await browser.pressUntil("Tab", "#lists button", "Show more");
  await browser.press(...Array(Math.ceil(count / 100) - 1).fill("Enter"));
  assert.equal((await browser.rows("#lists tbody tr")).length, count);
  assert.ok(await browser.run(() => document.activeElement.matches("#lists *")), "the focus outlasts the button");

  await browser.open("page.html");
  await browser.pressUntil("Tab", "#lists tbody a");
  await browser.press("End");
  assert.ok((await browser.rows("#lists tbody tr")).length > 100, "scrolling draws more");

  await browser.click("#lists .tabs a", "Regions");
  assert.match(await browser.text("#lists .tab > .note"), new RegExp(`keeps only its ${profile.regions.length} hottest`));
}

async function flames(browser) {
  await browser.open("page.html");
  assert.match(await browser.text("#flames .status + .note"), /^Too narrow to draw: [\d,]+ frames/);
  await browser.click("#flames input");
  await browser.press(..."scatter");
  const found = async () => (await browser.text(".found")).match(/: (\S+) instructions, (\S+) of (.+)/).slice(1);
  assert.equal((await found())[0], grouped(named(profile.functions, "scatter").inclusive));
  assert.equal((await browser.texts(".flames .marked")).length, 2);

  await browser.press("Tab");
  await browser.pressUntil("ArrowDown", ".flames a", "large");
  await browser.press("ArrowRight", "Enter");
  assert.deepEqual([await focused(browser), await browser.text("#function h3")], ["small", "small"]);
  assert.ok(await browser.shows(".flames :focus"));
  await browser.reload();
  const [count, share, whole] = await found();
  const call = profile.calls.find(({ caller }) => profile.functions[caller].name === "small");
  assert.deepEqual([number(count), share, whole], [call.instructions, "100.0%", "small"]);
  assert.ok(!(await browser.texts(".flames a")).includes("large"));
  await browser.back();
  assert.equal((await found())[2], "all");
  await browser.click(".flames a", "large");
  assert.equal(await browser.text("#function h3"), "large");
}

await withBrowser(async (browser) => {
  for (const step of [sortAndSearch, longTable, flames]) await step(browser);
});

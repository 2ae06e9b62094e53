// A region whose loop is too long for its panes.

import assert from "node:assert/strict";
import { withBrowser } from "./browser.mjs";

const PANES = [".x86", ".strands", ".bundles"];

/** Checks that each pane shows what has a mark, and returns the address that they agree on. */
async function addressShown(browser, mark) {
  for (const pane of PANES) assert.ok(await browser.shows(`${pane} a.${mark}`), `${pane} shows what is ${mark}`);
  const addresses = await browser.run((wanted) => [...document.querySelectorAll(wanted)].map((it) => it.dataset.address), `a.${mark}`);
  assert.equal(new Set(addresses).size, 1);
  return addresses[0];
}

async function visit(browser) {
  await browser.open("page.html");
  await browser.pressUntil("Tab", "#function .tabs a", "Regions");
  await browser.press("Enter");
  await browser.pressUntil("Tab", "#its-regions-table tbody a");
  await browser.press("Enter");
  assert.match(await browser.text("#region h3"), /^Region at [0-9a-f]+ in scatter$/);
  assert.ok((await browser.shows("#region h3")) && (await browser.fitsItsWidth()));

  await browser.pressUntil("Tab", ".bundles a");
  await browser.press(...Array(60).fill("ArrowDown"));
  const address = await addressShown(browser, "marked");
  assert.match(await browser.text("#region .status"), / · strand \d+$/);
  await browser.press("Enter", "Home");
  assert.notEqual(await browser.run(() => document.activeElement.dataset.address), address);
  await browser.reload();
  assert.equal(await addressShown(browser, "pinned"), address);

  await browser.hover(".x86 a:nth-of-type(20)");
  const hovered = await addressShown(browser, "marked");
  assert.notEqual(hovered, address);
  await browser.click(".strands .marked rect");
  await browser.hover("#region h3");
  assert.deepEqual([await addressShown(browser, "pinned"), await browser.texts("#region .marked")], [hovered, []]);

  await browser.back();
  assert.deepEqual(await browser.texts(".pinned"), []);
  await browser.back();
  assert.deepEqual(await browser.texts("#region *"), []);
}

await withBrowser(visit);

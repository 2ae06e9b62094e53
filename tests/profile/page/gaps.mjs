// A profile whose source has gone, the same as an earlier plait would have saved it, and one with few keys.

import assert from "node:assert/strict";
import { withBrowser } from "./browser.mjs";
import { named, number, read } from "./expected.mjs";

const scatter = named(read("saved.json").functions, "scatter");

await withBrowser(async (browser) => {
  await browser.open("page.html");
  assert.equal(await browser.text("header .note"), "sca* matched 1 function:scatter");
  assert.equal(await browser.text("#function [aria-current]"), "Disassembly");
  assert.match(await browser.text("#function .tab > .note"), /^guest.c: The source cannot be read/);

  for (const page of ["page.html", "early.html"]) {
    await browser.open(page, "#tab=source");
    assert.match(await browser.text("#function .tab > .note"), /^guest.c: The source cannot be read/);
    const lines = (await browser.rows(".listing tbody tr")).filter((row) => row.Share);
    assert.equal(lines.reduce((sum, row) => sum + number(row.Instructions), 0), scatter.instructions);
    assert.deepEqual(await browser.texts("#callees-table tbody a:last-of-type"), page === "page.html" ? ["mix", "leaf"] : ["leaf"]);
  }
  await browser.click("#function .tabs a", "Disassembly");
  assert.match(await browser.text("#function .tab"), /an earlier plait saved it/);

  await browser.open("sample.html");
  for (const list of await browser.texts("#lists .tabs a")) {
    await browser.click("#lists .tabs a", list);
    assert.ok((await browser.rows("#lists tbody tr")).length > 0, list);
  }
  await browser.click("#own tbody a", "a.c:3");
  assert.deepEqual([await browser.text("#function h3"), await browser.texts("#callers-table tbody a")], ["outer", ["main"]]);
});

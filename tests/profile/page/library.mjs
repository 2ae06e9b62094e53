// A program whose hottest function is not its own, and whose source and path have markup.

import assert from "node:assert/strict";
import { withBrowser } from "./browser.mjs";
import { read } from "./expected.mjs";

assert.notEqual(read("saved.json").functions[0].name, "main");

await withBrowser(async (browser) => {
  await browser.open("page.html");
  assert.deepEqual([await browser.text("#function h3"), await browser.text("#function [aria-current]")], ["main", "Source"]);

  const rows = await browser.rows(".listing tbody tr");
  assert.ok(rows[0].Source.endsWith("<b>/library.c"));
  const [line, ...under] = rows.slice(rows.findIndex((row) => row.Line === "8"), rows.findIndex((row) => row.Line === "9"));
  assert.ok(line.Source.includes('"</script><img src=x>%d"'));
  assert.deepEqual([(await browser.texts("img, b")).length, (await browser.texts("script")).length], [0, 2]);

  assert.match(under[0].Source, /^→ 2,000 calls to \w*snprintf/);
  const folded = Number(under.at(-1).Source.match(/^⋯ (\d+) more callees$/)[1]);
  assert.equal(under.length - 1 + folded, (await browser.rows("#callees-table tbody tr")).length);
});

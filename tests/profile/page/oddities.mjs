// A function whose name is markup, and URLs that mean nothing.

import assert from "node:assert/strict";
import { withBrowser } from "./browser.mjs";
import { read } from "./expected.mjs";

const [hottest] = read("saved.json").functions;
const KEYS = ["function", "tab", "line", "list", "by", "zoom", "region", "trace", "pin", "functions.sort"];

await withBrowser(async (browser) => {
  for (const junk of ["", "__proto__", "length", "-1", "1e9", "0.5", "%", '"]<b>']) {
    await browser.open("page.html", `#${KEYS.map((key) => `${key}=${junk}`).join("&")}`);
    assert.equal(await browser.text(".whole-name"), hottest.name, junk);
    assert.deepEqual([(await browser.texts("img, b")).length, (await browser.texts("script")).length], [0, 2]);
    assert.ok(await browser.fitsItsWidth());
  }
  await browser.open("page.html", "#region=0&trace=99&pin=%22]");
  assert.equal((await browser.texts(".panes .scroll")).length, 3);

  await browser.open("page.html", "#function=main");
  await browser.click("#functions-table tbody a");
  await browser.reload();
  assert.equal(await browser.text(".whole-name"), hottest.name);
});

// From the first screen to a function's callers, source and instructions, by pointer and by keyboard.

import assert from "node:assert/strict";
import { WIDTH, withBrowser } from "./browser.mjs";
import { grouped, named, number, read } from "./expected.mjs";

const profile = read("saved.json");
const [scatter, mix] = [named(profile.functions, "scatter"), named(profile.inlined, "mix")];
const openName = (browser) => browser.text("#function h3");
const pinnedLines = async (browser) => (await browser.rows(".listing .chosen")).map((row) => row.Line);

async function firstScreen(browser) {
  await browser.open("page.html");
  const totals = await browser.texts("header dd");
  assert.deepEqual(totals.slice(0, 3), [profile.instructions, profile.repetitions, profile.events.reads].map(grouped));
  const [hottest] = await browser.rows("#own tbody tr");
  assert.deepEqual([hottest.Line, hottest.Source], ["guest.c:9", "OFTEN(value = value * 31 + (value >> 7);)"]);

  assert.equal(await openName(browser), "scatter");
  assert.deepEqual((await browser.rows("#callers-table tbody tr")).map((row) => row.Caller), ["large guest.c:23", "small guest.c:22"]);
  const callees = await browser.rows("#callees-table tbody tr");
  assert.deepEqual(callees.map((row) => [row.Callee, row.Calls]), [["mix", "inlined"], ["leaf", "2"]]);

  const source = await browser.rows(".listing tbody tr");
  const lines = source.filter((row) => row.Share);
  assert.equal(lines.reduce((sum, row) => sum + number(row.Instructions), 0), scatter.instructions);
  const [call, under] = source.slice(source.findIndex((row) => row.Line === "18"));
  assert.ok(number(call.Instructions) >= mix.with_inlined && call["L1d miss"], "inlined code counts at the line that calls it");
  assert.deepEqual([under.Source, under.Instructions], ["↳ inlined mix", `(${grouped(mix.with_inlined)})`]);
  assert.equal(source[source.findIndex((row) => row.Line === "19") + 1].Source, "→ 2 calls to leaf");
  assert.ok(await browser.run(() => document.getElementById("region").hidden));
}

async function byPointer(browser) {
  await browser.click("#own tbody a", "guest.c:9");
  assert.deepEqual([await openName(browser), await pinnedLines(browser)], ["mix", ["9"]]);
  await browser.click("#function .tabs a", "Disassembly");
  await browser.reload();
  const instructions = await browser.rows(".listing .chosen[data-row=code]");
  assert.ok(instructions.length >= 64 && instructions.every((row) => row.Instructions === "4,000"));
  assert.ok(instructions.some((row) => /^shr \w+, 7$/.test(row["Instructions that ran"])));

  await browser.click("#callers-table tbody a", "scatter");
  assert.deepEqual([await openName(browser), await pinnedLines(browser)], ["scatter", ["18"]]);
  await browser.back();
  assert.deepEqual([await openName(browser), await browser.text("#function [aria-current]")], ["mix", "Disassembly"]);
  await browser.back();
  await browser.back();
  assert.equal(await browser.run(() => location.hash), "");
  assert.equal(await openName(browser), "scatter");
}

async function inlinedAtOwnLine(browser) {
  await browser.open("page.html", "#list=inlined&search=mix");
  assert.equal(await browser.text("#inlined-table td.name"), "mix at guest.c:18");
  await browser.click("#inlined-table tbody a", "guest.c:18");
  assert.deepEqual([await openName(browser), await pinnedLines(browser)], ["scatter", ["18"]]);
}

async function byKeyboard(browser) {
  await browser.open("page.html");
  await browser.pressUntil("Tab", "#callers-table tbody a");
  await browser.press("ArrowDown", "Enter");
  assert.deepEqual([await openName(browser), await pinnedLines(browser)], ["small", ["22"]]);
  await browser.pressUntil("Tab", ".listing button");
  await browser.press("ArrowUp", "Enter");
  assert.deepEqual(await pinnedLines(browser), ["21"]);
  assert.ok(await browser.shows(".listing .chosen button"));

  await browser.open("page.html");
  await browser.pressUntil("Tab", "header select");
  await browser.press(..."L1d");
  assert.equal((await browser.rows("#functions-table .chosen"))[0]["L1d misses"], grouped(scatter.events.l1d_misses));
}

/** In a narrow window the function is below the lists, so opening it has to scroll. */
async function staysInSight(browser) {
  await browser.open("page.html");
  await browser.click("#own tbody a", "guest.c:9");
  assert.ok((await browser.shows("#function h3")) && (await browser.shows(".listing .chosen button")));
  for (const list of await browser.texts("#lists .tabs a")) {
    await browser.click("#lists .tabs a", list);
    assert.ok(await browser.fitsItsWidth(), list);
  }
}

await withBrowser(async (browser) => {
  const scheme = WIDTH > 600 ? "light" : "dark";
  await browser.prefer(scheme);
  for (const step of [firstScreen, byPointer, inlinedAtOwnLine, byKeyboard, staysInSight]) await step(browser);
  const red = await browser.run(() => Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)));
  assert.equal(red > 128 ? "light" : "dark", scheme);
});

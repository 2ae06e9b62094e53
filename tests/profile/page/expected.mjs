// What a page should show, from the JSON of the same run.

import { readFileSync } from "node:fs";

export const read = (file) => JSON.parse(readFileSync(file, "utf8"));
export const grouped = (count) => count.toLocaleString("en-US");
export const number = (text) => Number(text.replaceAll(/[^\d.]/g, ""));
export const named = (list, name) => list.find((it) => it.name === name);

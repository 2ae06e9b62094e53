// Drives Chromium through the DevTools protocol, with real key presses and clicks.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { pathToFileURL } from "node:url";

const FLAGS = `--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
  --disable-component-update --disable-sync --user-data-dir=browser --remote-debugging-pipe`.split(/\s+/);
const KEY_CODES = { Tab: 9, Enter: 13, Escape: 27, End: 35, Home: 36, ArrowLeft: 37, ArrowUp: 38, ArrowRight: 39, ArrowDown: 40 };
const HEIGHT = 900;
/** Of the window, in pixels. The script's first argument. */
export const WIDTH = Number(process.argv[2]);

class Browser {
  /** The exceptions of the page's scripts, and the URLs that it asked for. */
  errors = [];
  requests = [];
  #answers = new Map();
  #onEvent = new Map();
  #session;

  constructor() {
    // Chromium's sandbox does not work for root.
    const flags = process.getuid() === 0 ? [...FLAGS, "--no-sandbox"] : FLAGS;
    this.child = spawn("chromium", [...flags, "about:blank"], { stdio: ["ignore", "ignore", "ignore", "pipe", "pipe"] });
    let unfinished = "";
    this.child.stdio[4].setEncoding("utf8").on("data", (text) => {
      const messages = (unfinished + text).split("\0");
      unfinished = messages.pop();
      for (const message of messages) this.#receive(JSON.parse(message));
    });
  }

  #receive({ id, method, params, result, error }) {
    if (id) return error ? this.#answers.get(id).reject(new Error(error.message)) : this.#answers.get(id).resolve(result);
    if (method === "Runtime.exceptionThrown") this.errors.push(params.exceptionDetails.exception.description);
    if (method === "Network.requestWillBeSent") this.requests.push(params.request.url);
    this.#onEvent.get(method)?.();
  }

  send(method, params = {}) {
    const id = this.#answers.size + 1;
    this.child.stdio[3].write(`${JSON.stringify({ id, method, params, sessionId: this.#session })}\0`);
    return new Promise((resolve, reject) => this.#answers.set(id, { resolve, reject }));
  }

  async attach() {
    const { targetId } = await this.send("Target.createTarget", { url: "about:blank" });
    this.#session = (await this.send("Target.attachToTarget", { targetId, flatten: true })).sessionId;
    for (const domain of ["Page", "Runtime", "Network"]) await this.send(`${domain}.enable`);
    await this.send("Emulation.setFocusEmulationEnabled", { enabled: true });
    await this.resize(WIDTH);
  }

  /** Calls a function in the page. */
  async run(action, ...values) {
    const expression = `(${action})(...${JSON.stringify(values)})`;
    const { result, exceptionDetails } = await this.send("Runtime.evaluate", { expression, awaitPromise: true, returnByValue: true });
    if (exceptionDetails) throw new Error(`${expression}: ${result.description}`);
    return result.value;
  }

  /** Waits until the page has been drawn, and so has had its scroll events. */
  settle() {
    return this.run(() => new Promise((done) => requestAnimationFrame(() => setTimeout(done))));
  }

  async #until(event, method, params) {
    await Promise.all([new Promise((done) => this.#onEvent.set(event, done)), this.send(method, params)]);
    await this.settle();
  }

  async open(file, hash = "") {
    // Otherwise a change of the hash alone would load nothing.
    await this.#until("Page.loadEventFired", "Page.navigate", { url: "about:blank" });
    await this.#until("Page.loadEventFired", "Page.navigate", { url: `${pathToFileURL(file)}${hash}` });
  }

  reload() {
    return this.#until("Page.loadEventFired", "Page.reload");
  }

  async back() {
    // From within the page, since on a busy machine the browser's copy of the history may lag behind.
    const goBack = () =>
      new Promise((done) => {
        addEventListener("popstate", () => done(), { once: true });
        history.back();
      });
    await this.run(goBack);
    await this.settle();
  }

  resize(width, height = HEIGHT) {
    return this.send("Emulation.setDeviceMetricsOverride", { width, height, deviceScaleFactor: 1, mobile: false });
  }

  prefer(scheme) {
    return this.send("Emulation.setEmulatedMedia", { features: [{ name: "prefers-color-scheme", value: scheme }] });
  }

  /** Each is a letter or the name of a key. */
  async press(...keys) {
    for (const key of keys) {
      const event = { key, windowsVirtualKeyCode: KEY_CODES[key], text: key === "Enter" ? "\r" : key.length === 1 ? key : "" };
      for (const type of ["keyDown", "keyUp"]) await this.send("Input.dispatchKeyEvent", { type, ...event });
    }
    await this.settle();
  }

  /** Presses a key until the focus is on something that matches, and has that text if one is given. */
  async pressUntil(key, selector, text) {
    const isThere = (wanted, words) => document.activeElement.matches(wanted) && (!words || document.activeElement.textContent === words);
    for (let presses = 0; presses < 80; presses++) {
      if (await this.run(isThere, selector, text)) return;
      await this.press(key);
    }
    throw new Error(`${key} does not lead to ${selector} ${text ?? ""}`);
  }

  /** Moves the pointer to the first element that matches, and has that text if one is given. */
  async hover(selector, text) {
    const locate = (wanted, words) => {
      const element = [...document.querySelectorAll(wanted)].find((it) => !words || it.textContent === words);
      element.scrollIntoView({ block: "nearest", inline: "nearest" });
      const { x, y, width, height } = element.getClientRects()[0];
      return { x: x + width / 2, y: y + height / 2 };
    };
    const point = await this.run(locate, selector, text);
    await this.send("Input.dispatchMouseEvent", { type: "mouseMoved", ...point });
    await this.settle();
    return point;
  }

  async click(selector, text) {
    const event = { ...(await this.hover(selector, text)), button: "left", clickCount: 1 };
    for (const type of ["mousePressed", "mouseReleased"]) await this.send("Input.dispatchMouseEvent", { type, ...event });
    await this.settle();
  }

  texts(selector) {
    return this.run((wanted) => [...document.querySelectorAll(wanted)].map((it) => it.textContent), selector);
  }

  async text(selector) {
    return (await this.texts(selector))[0];
  }

  /** The rows that match, each as an object with a key for each column. */
  rows(selector) {
    const read = (wanted) =>
      [...document.querySelectorAll(wanted)].map((row) => {
        const titles = row.closest("table").tHead.rows[0].cells;
        return Object.fromEntries([...row.cells].map((it, index) => [titles[index].textContent, it.textContent.trim()]));
      });
    return this.run(read, selector);
  }

  /** Whether the first element that matches can be seen, without any scrolling. */
  shows(selector) {
    const isSeen = (wanted) => {
      const element = document.querySelector(wanted);
      const { x, y, width, height } = element.getClientRects()[0];
      return element.contains(document.elementFromPoint(x + width / 2, y + height / 2));
    };
    return this.run(isSeen, selector);
  }

  fitsItsWidth() {
    return this.run(() => document.documentElement.scrollWidth <= document.documentElement.clientWidth);
  }
}

/** Gives `visit` a browser, and fails if a page threw or fetched anything meanwhile. */
export async function withBrowser(visit) {
  const browser = new Browser();
  const closed = once(browser.child, "close");
  try {
    await browser.attach();
    await visit(browser);
  } finally {
    browser.send("Browser.close");
    await closed;
    for (const error of browser.errors) console.error(error);
  }
  const fetched = browser.requests.filter((url) => !/^file:.*\.html$/.test(url));
  if (browser.errors.length + fetched.length > 0) throw new Error(`a page threw, or fetched [${fetched}]`);
}

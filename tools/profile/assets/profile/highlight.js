// Whatever comes from one x86 instruction lights up together: under the pointer, with the focus, or pinned by a click.

/** @param {Event} event */
function partAt({ target }) {
  return target instanceof Element ? target.closest("[data-address]") : null;
}

/**
 * @param {HTMLElement[]} panes
 * @param {"marked" | "pinned"} mark
 * @param {string | null | undefined} address
 * @param {HTMLElement} [inUse] The pane that must not scroll.
 */
function light(panes, mark, address, inUse) {
  for (const pane of panes) {
    for (const part of pane.querySelectorAll("[data-address], .wait")) {
      const addresses = ["data-address", "data-from", "data-to"].map((name) => part.getAttribute(name));
      part.classList.toggle(mark, Boolean(address) && addresses.includes(address ?? ""));
    }
    if (pane !== inUse) scrollBoxTo(pane.querySelector(`a.${mark}`));
  }
}

/** Links to the other traces that have operations of the pinned instruction. @param {Saved.Region} region @param {number} shown */
function otherTraces({ traces }, shown) {
  const hasPinned = (/** @type {number} */ index) => traces[index].operations.some(({ address }) => hex(address) === view.get("pin"));
  const others = [...traces.keys()].filter((index) => index !== shown && hasPinned(index));
  return others.length > 0 ? ["Also in", ...others.map((trace) => link({ trace }, [`t${trace}`]))] : [];
}

/** Links the panes of a trace, and returns the lines that describe what is lit. @param {HTMLElement[]} panes @param {Saved.Region} region @param {number} trace */
function highlighting(panes, region, trace) {
  const status = html("p", { class: "status code" }, ["Point at an instruction to see what it became, or choose it to pin it."]);
  for (const pane of panes) {
    const point = (/** @type {Event} */ event) => {
      const part = partAt(event);
      light(panes, "marked", part?.getAttribute("data-address"), pane);
      if (part) status.textContent = part.getAttribute("aria-label");
    };
    // Not `pointerover`, which also fires when a pane scrolls under a pointer that is at rest.
    for (const type of ["pointermove", "pointerleave", "focusin"]) pane.addEventListener(type, point);
    pane.addEventListener("focusout", () => light(panes, "marked", null));
    pane.addEventListener("keydown", ({ key }) => key === "Escape" && go({ pin: null }, "pin"));
    pane.addEventListener("click", (event) => {
      const address = partAt(event)?.getAttribute("data-address");
      event.preventDefault();
      if (address) go({ pin: address === view.get("pin") ? null : address }, "pin");
    });
  }
  const pinned = live(note(), ["pin"], () => {
    light(panes, "pinned", view.get("pin"), panes.find((pane) => pane.querySelector(":focus.marked")));
    const isPinned = region.code.some(({ address }) => hex(address) === view.get("pin"));
    return isPinned ? [html("span", {}, [`Pinned: ${view.get("pin")}`]), ...otherTraces(region, trace)] : [];
  });
  return html("div", { class: "highlight" }, [status, pinned]);
}

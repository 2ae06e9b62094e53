// A long table is drawn a part at a time. It says which part, and gives more to whoever scrolls or asks.

/** @template Row */
class Rows {
  /** @param {HTMLElement[]} headings @param {Row[]} rows @param {(row: Row) => HTMLElement} draw @param {number} step How many are drawn at once. */
  constructor(headings, rows, draw, step) {
    this.rows = rows;
    this.draw = draw;
    this.step = step;
    this.first = 0;
    /** @type {(row: Row) => boolean} */
    this.isChosen = () => false;

    this.body = html("tbody");
    const head = oneTabStop(html("thead", {}, [html("tr", {}, headings)]));
    this.box = html("div", { class: "scroll" }, [html("table", {}, [head, this.body])]);
    this.box.addEventListener("scroll", () => {
      if (this.box.scrollTop + 2 * this.box.clientHeight > this.box.scrollHeight) this.drawLater();
    });
    this.count = html("span");
    this.earlier = this.button("Show earlier rows", () => this.drawEarlier());
    this.later = this.button("Show more", () => this.drawLater());
    this.footer = note(this.count, this.earlier, this.later);
    this.element = html("div", { class: "rows" }, [this.box, this.footer]);
    this.drawLater();
  }

  get end() {
    return this.first + this.body.rows.length;
  }

  /** @param {string} label @param {() => HTMLElement[]} extend */
  button(label, extend) {
    const button = html("button", {}, [label]);
    button.addEventListener("click", () => {
      scrollBoxTo(extend()[0]);
      if (button.hidden) /** @type {HTMLElement} */ (this.body.querySelector("[tabindex='0']") ?? this.box).focus({ preventScroll: true });
    });
    return button;
  }

  /** Returns the new rows, the nearest first, as `drawLater` does. */
  drawEarlier() {
    const lines = this.rows.slice(Math.max(0, this.first - this.step), this.first).map(this.draw);
    this.first -= lines.length;
    this.body.prepend(...lines);
    this.update();
    return lines.toReversed();
  }

  drawLater() {
    const lines = this.rows.slice(this.end, this.end + this.step).map(this.draw);
    this.body.append(...lines);
    this.update();
    return lines;
  }

  update() {
    const { first, end, rows } = this;
    const part = end - first < rows.length ? `Rows ${grouped(first + 1)} to ${grouped(end)} of ` : "";
    this.count.textContent = part ? part + grouped(rows.length) : counted(rows.length, "row");
    this.count.hidden = [1, 2].includes(rows.length);
    this.earlier.hidden = first === 0;
    this.later.hidden = end === rows.length;
    this.choose(this.isChosen);
    // Without links, the arrow keys scroll it.
    this.box.tabIndex = itemsOf(oneTabStop(this.body)).length > 0 ? -1 : 0;
  }

  /** @param {(row: Row) => boolean} isChosen */
  choose(isChosen) {
    this.isChosen = isChosen;
    [...this.body.rows].forEach((line, index) => line.classList.toggle("chosen", isChosen(this.rows[this.first + index])));
  }

  /** Scrolls to a row, which is also where Tab will arrive. @param {number} index */
  show(index) {
    if (index < this.first || index >= this.end) {
      this.first = Math.max(0, Math.min(index - this.step / 2, this.rows.length - this.step));
      this.body.replaceChildren();
      this.drawLater();
    }
    const line = this.body.rows[index - this.first];
    oneTabStop(this.body, line?.querySelector("a, button"));
    scrollBoxTo(line, { always: true });
  }
}

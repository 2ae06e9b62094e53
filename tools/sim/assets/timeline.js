// A short timeline on the page of `plait sim`: a row for each operation, and a bar for each of its stages.

/**
 * @typedef {object} Timeline
 * @property {string} function
 * @property {{ address: string, text: string, times: number[], remarks: string }[]} operations Their times are the edges of the stages.
 */

/** @type {[string, number][]} Each with its hue. */
const STAGES = [["waiting", 28], ["executing", 140], ["done, and not retired", 200]];

/** @param {Timeline | null} timeline @returns {Child[]} */
function timelineView(timeline) {
  if (!timeline) return [note("Too little was measured for a timeline.")];
  const cycles = Math.max(...timeline.operations.map(({ times }) => times[STAGES.length]));
  const share = (/** @type {number} */ count) => `${(100 * count) / cycles}%`;
  const rows = timeline.operations.map(({ address, text, times, remarks }) => {
    const bars = STAGES.map(([stage, stageHue], index) => {
      const [from, to] = [times[index], times[index + 1]];
      return html("span", { title: `${stage}: cycles ${from} to ${to}`, style: `left:${share(from)};width:${share(to - from)};--hue:${stageHue}` });
    });
    return html("tr", {}, [
      html("td", { class: "operation" }, [faint(`${address} `), text]),
      html("td", { class: "count" }, [grouped(times[1])]),
      html("td", { class: "stages" }, [html("div", { style: `--cycle:${share(Math.ceil(cycles / 80))}` }, bars)]),
      html("td", { class: "faint" }, [remarks]),
    ]);
  });
  const titles = [["Operation", ""], ["Issued", "count"], [counted(cycles, "cycle"), ""], ["Remarks", ""]];
  const heading = html("tr", {}, titles.map(([title, kind]) => html("th", { class: kind }, [title])));
  const key = STAGES.flatMap(([stage, stageHue]) => [html("i", { style: `--hue:${stageHue}` }), stage]);
  return [
    html("p", { class: "faint key" }, [`${counted(rows.length, "operation")} from ${timeline.function}. --timeline writes more.`, ...key]),
    html("div", { class: "scroll", tabindex: 0 }, [html("table", {}, [html("thead", {}, [heading]), html("tbody", {}, rows)])]),
  ];
}

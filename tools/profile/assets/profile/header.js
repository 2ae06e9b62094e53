// What was run, and its totals.

/** A few fit in a line. More are behind a summary that counts them. @param {{pattern: string, functions: string[]}} match */
function matchView({ pattern, functions }) {
  const named = functions.map((name) => html("span", { class: "code" }, [nameLink(name)]));
  const list = oneTabStop(note(...named));
  const words = `${pattern} matched ${counted(functions.length, "function")}`;
  if (named.length > 3) return html("details", {}, [html("summary", { class: "faint" }, [words]), list]);
  list.prepend(`${words}:`);
  return list;
}

function pageHeader() {
  const { command, processes, threads, only_in, with_threads, missing_processes } = profile;
  const ranking = menu("by", "Rank by", MEASURES.map((of) => [of, MEASURE_TITLES[of]]));
  return html("header", {}, [
    html("div", { class: "toolbar" }, [
      html("h1", {}, [html("span", { class: "brand" }, ["plait profile "]), command.join(" ")]),
      ...(MEASURES.length > 1 ? [ranking] : []),
    ]),
    facts([
      ...MEASURES.map((of) => /** @type {[string, string]} */ ([MEASURE_TITLES[of], grouped(amount(profile, of))])),
      [with_threads ? "Only in, with its threads" : "Only in", only_in],
      ["Programs", processes.length > 1 && processes.length],
      ["Programs not counted", missing_processes],
      ["Threads", threads.length > processes.length && threads.length],
      ["CPU", profile.cpu],
      ["Ended by", profile.ending],
    ]),
    ...(profile.matches ?? []).map(matchView),
  ]);
}

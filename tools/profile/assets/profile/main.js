// Puts the page of a profile together.

function cards() {
  measure = oneOf("by", MEASURES);
  if (routines.length === 0) return [note("No instructions were counted.")];
  return [
    ...(profile.own_lines.length > 0 ? [ownLinesCard()] : []),
    listsCard(),
    functionCard(),
    ...(profile.stacks.length > 0 ? [flamesCard()] : []),
  ];
}

document.body.append(pageHeader(), live(html("main"), ["by"], cards), regionCard(), note(KEYBOARD_HINT));
if (itemAt("region", profile.regions)) reveal("region");
else if (view.has("function")) reveal("function");

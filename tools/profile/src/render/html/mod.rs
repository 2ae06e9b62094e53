//! One self-contained page. Guest text reaches it only as JSON, which its scripts put in text nodes.

mod disassembly;
mod functions;
mod sources;

use serde::Serialize;

use crate::inline::Frames;
use crate::schema::{Event, Profile};

/// The files of `assets/`, one after another.
macro_rules! assets {
    ($($name:literal),+) => { concat!($(include_str!(concat!("../../../assets/", $name))),+) };
}

/// What a profile's scripts are given. `assets/profile/data.d.ts` is their side of it.
#[derive(Serialize)]
struct Data<'a> {
    /// Without machine code, of which the page can make nothing.
    profile: Profile,
    /// The main events that were simulated.
    events: Vec<&'static str>,
    functions: Vec<functions::Named<'a>>,
    /// For each of the profile's `inlined`, an index into `functions`.
    inlined: Vec<usize>,
    sources: Vec<sources::Excerpt<'a>>,
    disassembly: disassembly::Disassembly,
}

/// A page with plait's styles, for light and dark, whose `script` builds the body.
///
/// The script has `data`, which is `json` parsed, and the helpers in `assets/page/`, to whose styles `style` adds.
pub fn page(title: &str, json: &str, style: &str, script: &str) -> String {
    let title = title.replace('&', "&amp;").replace('<', "&lt;");
    // These can only be inside strings, where the escapes mean the same.
    let json = json.replace('<', "\\u003c").replace('>', "\\u003e").replace('&', "\\u0026");
    let shared_style = assets!("page/page.css");
    let helpers = assets!("page/elements.js", "page/keyboard.js", "page/view.js", "page/rows.js", "page/table.js");
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'">
<title>{title}</title>
<style>
{shared_style}{style}</style>
<body>
<noscript>This page needs JavaScript.</noscript>
<script type="application/json" id="data">{json}</script>
<script>
"use strict";
{helpers}{script}</script>
</body>
</html>
"#
    )
}

pub(super) fn render(profile: &Profile) -> String {
    const STYLE: &str = assets!("profile/profile.css", "profile/flames.css", "profile/region.css");
    const SCRIPT: &str = assets!(
        "profile/costs.js",
        "profile/functions.js",
        "profile/annotation.js",
        "profile/columns.js",
        "profile/header.js",
        "profile/lists.js",
        "profile/listing.js",
        "profile/source.js",
        "profile/disassembly.js",
        "profile/function.js",
        "profile/flames.js",
        "profile/panes.js",
        "profile/highlight.js",
        "profile/region.js",
        "profile/main.js"
    );
    let title = format!("plait profile: {}", super::clipped(&profile.setting.command.join(" "), 80));
    let json = serde_json::to_string(&Data::new(profile)).expect("the data has only strings, numbers and lists");
    page(&title, &json, STYLE, SCRIPT)
}

impl<'a> Data<'a> {
    fn new(profile: &'a Profile) -> Data<'a> {
        let frames = Frames::new(profile);
        let mut without_bytes = profile.clone();
        without_bytes.functions.iter_mut().flat_map(|function| &mut function.code).for_each(|span| span.bytes.clear());
        Data {
            profile: without_bytes,
            events: Event::main().filter(|&event| profile.setting.simulates(event)).map(Event::name).collect(),
            functions: functions::named(profile, &frames),
            inlined: frames.all[profile.functions.len()..].iter().map(|frame| frame.function).collect(),
            sources: sources::excerpts(profile, sources::BUDGET),
            disassembly: disassembly::hottest(profile, disassembly::BUDGET),
        }
    }
}

//! One self-contained page. Guest text reaches it only as JSON, which its scripts put in text nodes.

use crate::schema::Profile;

/// A page with plait's styles, for light and dark, whose `script` builds the body.
///
/// The script has `data`, which is `json` parsed, and the helpers of `assets/page.js`. `style` adds to `assets/page.css`.
pub fn page(title: &str, json: &str, style: &str, script: &str) -> String {
    let title = title.replace('&', "&amp;").replace('<', "&lt;");
    // These can only be inside strings, where the escapes mean the same.
    let json = json.replace('<', "\\u003c").replace('>', "\\u003e").replace('&', "\\u0026");
    let (shared_style, helpers) = (include_str!("../../assets/page.css"), include_str!("../../assets/page.js"));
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
    const SCRIPT: &str = concat!(
        include_str!("../../assets/flames.js"),
        include_str!("../../assets/region.js"),
        include_str!("../../assets/profile.js")
    );
    let title = format!("plait profile: {}", super::clipped(&profile.setting.command.join(" "), 80));
    page(&title, &profile.to_json(), include_str!("../../assets/profile.css"), SCRIPT)
}

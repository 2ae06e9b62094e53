//! The HTML page, in headless Chromium.

use plait_guest_tests::installed;

use crate::Scratch;
use crate::formats::profile_odd_name;

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --user-data-dir=browser";

#[test]
fn the_page_zooms_sorts_searches_and_links_in_light_and_dark() {
    if !installed("chromium") {
        return;
    }
    let scratch = Scratch::new();
    profile_odd_name(&scratch);
    let page = scratch.stdout_of("$PLAIT report saved.json --format html");
    let visit = format!("<script>{}</script></body>", include_str!("visit.js"));
    std::fs::write(scratch.path("page.html"), page.replace("</body>", &visit)).unwrap();
    // Chromium's sandbox does not work for root.
    let sandbox = if scratch.stdout_of("id -u") == "0\n" { "--no-sandbox" } else { "" };
    for (scheme, number) in [("dark", 0), ("light", 1)] {
        let preference = format!("--blink-settings=preferredColorScheme={number}");
        let shown = scratch.stdout_of(&format!("chromium {FLAGS} {sandbox} {preference} --dump-dom page.html"));
        let verdict = shown.split_once("<body>").and_then(|(_, body)| body.split_once("</body>"));
        assert_eq!(verdict.map(|(text, _)| text.trim()), Some(format!("works in {scheme}").as_str()));
    }
}

//! The HTML pages, in headless Chromium. Each script in `page/` uses one as a visitor would.

use plait_guest_tests::installed;
use serde_json::Value;

use crate::Scratch;
use crate::formats::profile_odd_name;

const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/profile/page");

/// Runs a script in a directory that `prepare` has filled, in a wide window and then in a narrow one.
fn visit(script: &str, prepare: impl FnOnce(&Scratch)) {
    if installed("chromium") && installed("node") {
        let scratch = Scratch::new();
        prepare(&scratch);
        for width in [1280, 600] {
            scratch.stdout_of(&format!("node '{DIRECTORY}/{script}.mjs' {width}"));
        }
    }
}

fn build_guest(scratch: &Scratch) {
    scratch.stdout_of(&format!("cp '{DIRECTORY}/guest.c' . && gcc -O1 -g guest.c -o guest"));
}

fn render(scratch: &Scratch) {
    scratch.stdout_of("$PLAIT report saved.json -o page.html");
}

fn profile_guest(scratch: &Scratch) {
    build_guest(scratch);
    scratch.stdout_of("$PLAIT profile --cache-sim --branch-sim -o saved.json -- ./guest");
    render(scratch);
}

#[test]
fn the_page_leads_from_a_hot_line_to_its_function_callers_and_code() {
    visit("functions", profile_guest);
}

#[test]
fn lists_sort_search_and_zoom_and_say_what_they_leave_out() {
    visit("lists", profile_guest);
}

#[test]
fn a_highlight_in_a_region_is_pinned_and_scrolled_to() {
    visit("regions", profile_guest);
}

#[test]
fn odd_names_and_odd_urls_do_no_harm() {
    visit("oddities", |scratch| {
        profile_odd_name(scratch);
        render(scratch);
    });
}

#[test]
fn the_page_opens_on_the_users_source_when_a_library_is_hotter() {
    visit("library", |scratch| {
        scratch.stdout_of(&format!("mkdir '<b>' && cp '{DIRECTORY}/library.c' '<b>' && gcc -O1 -g '<b>/library.c'"));
        scratch.profile("-- ./a.out");
        render(scratch);
    });
}

#[test]
fn the_page_says_what_an_early_profile_or_a_lost_source_lacks() {
    visit("gaps", |scratch| {
        build_guest(scratch);
        scratch.stdout_of("$PLAIT profile --only-in 'sca*' -o saved.json -- ./guest && rm guest.c");
        render(scratch);
        let mut early: Value = serde_json::from_str(&scratch.stdout_of("cat saved.json")).unwrap();
        remove_keys(&mut early, &["repetitions", "own_lines", "inlined", "sites", "matches"]);
        remove_keys(&mut early["functions"], &["code"]);
        std::fs::write(scratch.path("early.json"), early.to_string()).unwrap();
        scratch.stdout_of("$PLAIT report early.json -o early.html");
        scratch.stdout_of(&format!("$PLAIT report '{DIRECTORY}/../sample.json' --format html -o sample.html"));
    });
}

#[test]
fn the_page_of_a_simulation_works_in_the_same_way() {
    visit("sim", |scratch| {
        build_guest(scratch);
        scratch.stdout_of("for o in page.html sim.json; do $PLAIT sim --core in-order,strands -o $o -- ./guest; done");
    });
}

fn remove_keys(json: &mut Value, keys: &[&str]) {
    match json {
        Value::Array(items) => items.iter_mut().for_each(|item| remove_keys(item, keys)),
        Value::Object(fields) => {
            fields.retain(|key, _| !keys.contains(&key.as_str()));
            fields.values_mut().for_each(|value| remove_keys(value, keys));
        }
        _ => {}
    }
}

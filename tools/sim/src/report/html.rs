//! The report as a page, with the cycles as stacked bars.

use std::collections::HashSet;

use plait_profile::render::html::page;
use plait_symbols::shorten;
use serde_json::json;

use super::summary::as_words;
use super::{Report, Row};
use crate::cause::Bucket;

const NAME_WIDTH: usize = 44;

pub(super) fn render(report: &Report) -> String {
    let title = report.title();
    let data = json!({
        "title": title,
        "notes": report.notes(),
        "summary": report.summary(),
        "buckets": buckets(),
        "cores": report.cores,
        "short_names": short_names(report),
    });
    let (style, script) = (include_str!("../../assets/sim.css"), include_str!("../../assets/sim.js"));
    page(&format!("plait sim: {title}"), &data.to_string(), style, script)
}

/// The keys of a breakdown in order, each with its words.
fn buckets() -> Vec<(&'static str, String)> {
    Bucket::ALL.iter().map(|bucket| (bucket.name(), as_words(bucket.name()))).collect()
}

/// A different one for each function, so namesakes have their objects too. Every core lists the same functions.
fn short_names(report: &Report) -> Vec<String> {
    let functions = &report.cores[0].functions;
    let names: Vec<&str> = functions.iter().map(|function| function.name.as_str()).collect();
    let mut taken = HashSet::new();
    let distinct = |(short, function): (String, &Row)| match taken.insert(short.clone()) {
        true => short,
        false => format!("{short} ({})", function.object),
    };
    shorten(&names, NAME_WIDTH).into_iter().zip(functions).map(distinct).collect()
}

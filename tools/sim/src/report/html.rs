//! The report as a page, with the cycles as stacked bars.

use plait_profile::render::html::page;
use serde_json::json;

use super::Report;
use super::summary::as_words;
use crate::cause::Bucket;

pub(super) fn render(report: &Report) -> String {
    let title = report.title();
    let data = json!({ "title": title, "notes": report.notes(), "summary": report.summary(), "buckets": buckets(), "cores": report.cores });
    let (style, script) = (include_str!("../../assets/sim.css"), include_str!("../../assets/sim.js"));
    page(&format!("plait sim: {title}"), &data.to_string(), style, script)
}

/// The keys of a breakdown in order, each with its words.
fn buckets() -> Vec<(&'static str, String)> {
    Bucket::ALL.iter().map(|bucket| (bucket.name(), as_words(bucket.name()))).collect()
}

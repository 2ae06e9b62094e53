//! The report as a page, with the cycles as stacked bars.

use std::collections::HashSet;

use plait_profile::render::html::page;
use plait_symbols::shorten;
use serde_json::{Value, json};

use super::summary::as_words;
use super::{Report, Row};
use crate::cause::Bucket;
use crate::timeline::TimedOp;

const NAME_WIDTH: usize = 44;
const SCRIPT: &str = concat!(include_str!("../../assets/timeline.js"), include_str!("../../assets/sim.js"));

pub(super) fn render(report: &Report) -> String {
    let title = report.title();
    let data = json!({
        "title": title,
        "notes": report.notes(),
        "summary": report.summary(),
        "buckets": buckets(),
        "cores": report.cores,
        "timelines": report.cores.iter().map(|core| core.sample.as_ref().map(timeline)).collect::<Vec<_>>(),
        "short_names": short_names(report),
    });
    let (style, script) = (include_str!("../../assets/sim.css"), SCRIPT);
    page(&format!("plait sim: {title}"), &data.to_string(), style, script)
}

fn timeline((function, ops): &(String, Vec<TimedOp>)) -> Value {
    let first = ops.iter().map(|op| op.fetched).min().unwrap_or(0);
    let row = |op: &TimedOp| {
        let times = [op.fetched, op.issued, op.done, op.retired].map(|cycle| cycle - first);
        json!({ "address": format!("{:x}", op.address), "text": op.text, "times": times, "remarks": op.remarks.join(", ") })
    };
    json!({ "function": function, "operations": ops.iter().map(row).collect::<Vec<_>>() })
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

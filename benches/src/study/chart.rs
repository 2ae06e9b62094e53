//! Draws the study as an SVG: a bar for each mean, a line for its range, and a diamond for the published figure.

use crate::svg::{document, line, text};
use crate::{ExperimentResult, Section};

const WIDTH: f64 = 860.0;
const LABELS: f64 = 290.0;
const ROW: f64 = 21.0;
const TOP: f64 = 58.0;
/// The speed-ups at the two ends of the axis, which is logarithmic.
const AXIS: [f64; 2] = [0.35, 3.0];
const TICKS: [f64; 7] = [0.35, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0];

const STYLE: &str =
    ".range { stroke: #1f2328 } .gain { fill: #6db6bd } .loss { fill: #e58c9b } .published { fill: #d9730d }";

fn x(speed_up: f64) -> f64 {
    let [least, most] = AXIS;
    (LABELS + (WIDTH - LABELS - 70.0) * (speed_up.clamp(least, most) / least).log(most / least)).round()
}

fn bar(class: &str, ends: [f64; 2], y: f64) -> String {
    let left = ends[0].min(ends[1]);
    let width = (ends[0] - ends[1]).abs();
    format!(r#"<rect class="{class}" x="{left}" y="{}" width="{width}" height="14"/>"#, y - 7.0)
}

fn diamond(x: f64, y: f64) -> String {
    format!(r#"<path class="published" d="M{x} {}l6 6-6 6-6-6z"/>"#, y - 6.0)
}

fn marks(result: &ExperimentResult, y: f64) -> String {
    let mean = result.mean();
    let speed_ups = result.speed_ups.iter().copied();
    let range = [f64::min, f64::max].map(|extreme| x(speed_ups.clone().fold(mean, extreme)));
    [
        text("label", LABELS - 10.0, y, &result.name),
        bar(if mean < 1.0 { "loss" } else { "gain" }, [x(1.0), x(mean)], y),
        line("range", range, [y, y]),
        result.published.map(|published| diamond(x(published), y)).unwrap_or_default(),
        text("label", WIDTH - 16.0, y, &format!("{mean:.2}")),
    ]
    .concat()
}

pub fn draw(sections: &[Section]) -> String {
    let mut rows = Vec::new();
    let mut y = TOP;
    for section in sections {
        rows.push(text("label title", LABELS - 10.0, y, section.title));
        for result in &section.results {
            y += ROW;
            rows.push(marks(result, y));
        }
        y += 1.5 * ROW;
    }
    let tick =
        |&at: &f64| line("grid", [x(at); 2], [TOP, y - ROW]) + &text("tick", x(at), TOP - 12.0, &format!("{at}×"));
    let legend = [
        bar("gain", [LABELS, LABELS + 24.0], 16.0) + &text("", LABELS + 30.0, 16.0, "geometric mean"),
        line("range", [LABELS + 160.0, LABELS + 184.0], [16.0; 2])
            + &text("", LABELS + 190.0, 16.0, "range of programs"),
        diamond(LABELS + 340.0, 16.0) + &text("", LABELS + 352.0, 16.0, "published"),
    ];
    let body: Vec<_> = legend.into_iter().chain(TICKS.iter().map(tick)).chain(rows).collect();
    document("The speed-up from each technique, core and predictor", [WIDTH, y], STYLE, &body)
}

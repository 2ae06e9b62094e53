//! Draws speed and tag comparisons against the size of the scheduler, side by side, as an SVG.

use crate::schedulers::{Curve, SIZES};
use crate::svg::{document, line, text};

const SIZE: [f64; 2] = [860.0, 350.0];
const PANEL_WIDTH: f64 = 340.0;
const TOP: f64 = 70.0;
const BOTTOM: f64 = 295.0;
const GRID_LINES: u32 = 4;

const STYLE: &str = "path.strands, path.superscalar { stroke-width: 2 } path.strands { stroke: #1a7f8a }
path.superscalar { stroke: #d9730d } .strands { fill: #1a7f8a } .superscalar { fill: #d9730d }";

struct Panel {
    title: &'static str,
    left: f64,
    /// The figure at the bottom of the axis. Grid lines are a multiple of `unit` apart.
    least: f64,
    unit: f64,
    decimals: usize,
    figures: fn(&Curve) -> &[f64],
}

const PANELS: [Panel; 2] = [
    Panel {
        title: "Speed over in-order itanium2",
        left: 60.0,
        least: 1.0,
        unit: 0.25,
        decimals: 2,
        figures: |it| &it.speed_ups,
    },
    Panel {
        title: "Tag comparisons per instruction",
        left: 490.0,
        least: 0.0,
        unit: 5.0,
        decimals: 0,
        figures: |it| &it.comparisons,
    },
];

impl Panel {
    fn x(&self, size: usize) -> f64 {
        (self.left + PANEL_WIDTH * (size as f64 + 0.5) / SIZES.len() as f64).round()
    }

    fn draw(&self, curves: &[Curve]) -> Vec<String> {
        let most = curves.iter().flat_map(self.figures).copied().fold(self.least + self.unit, f64::max);
        let step = ((most - self.least) / f64::from(GRID_LINES) / self.unit).ceil() * self.unit;
        let y = |figure: f64| (BOTTOM - (BOTTOM - TOP) * (figure - self.least) / step / f64::from(GRID_LINES)).round();
        let words = |figure: f64| format!("{figure:.*}", self.decimals);
        let middle = self.left + PANEL_WIDTH / 2.0;

        let mut marks = vec![
            text("tick title", middle, TOP - 26.0, self.title),
            text("tick", middle, BOTTOM + 38.0, "Heads, or scheduler entries"),
        ];
        for figure in (0..=GRID_LINES).map(|line| self.least + step * f64::from(line)) {
            marks.push(line("grid", [self.left, self.left + PANEL_WIDTH], [y(figure); 2]));
            marks.push(text("label", self.left - 8.0, y(figure), &words(figure)));
        }
        for (index, size) in SIZES.iter().enumerate() {
            let x = self.x(index);
            marks.push(text("tick", x, BOTTOM + 16.0, &size.to_string()));
            let highest = curves.iter().map(|curve| (self.figures)(curve)[index]).fold(f64::MIN, f64::max);
            for curve in curves {
                let figures = (self.figures)(curve);
                let figure = figures[index];
                if let Some(&next) = figures.get(index + 1) {
                    marks.push(line(curve.core, [x, self.x(index + 1)], [y(figure), y(next)]));
                }
                let offset = if figure == highest { -14.0 } else { 14.0 };
                marks.push(format!(r#"<circle class="{}" cx="{x}" cy="{}" r="4"/>"#, curve.core, y(figure)));
                marks.push(text(&format!("tick {}", curve.core), x, y(figure) + offset, &words(figure)));
            }
        }
        marks
    }
}

pub fn draw(curves: &[Curve]) -> String {
    let key = |(index, curve): (usize, &Curve)| {
        let left = 320.0 + 120.0 * index as f64;
        line(curve.core, [left, left + 24.0], [16.0; 2]) + &text("", left + 30.0, 16.0, curve.core)
    };
    let body: Vec<_> = curves.iter().enumerate().map(key).chain(PANELS.iter().flat_map(|it| it.draw(curves))).collect();
    document("Speed and tag comparisons against the size of the scheduler", SIZE, STYLE, &body)
}

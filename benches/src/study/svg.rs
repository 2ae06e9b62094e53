//! The little of SVG that the charts need.

const STYLE: &str =
    "text { font: 13px sans-serif; fill: #1f2328 } .label { text-anchor: end } .tick { text-anchor: middle }
.title { font-weight: bold } .grid { stroke: #e3e1da }";

pub fn text(class: &str, x: f64, y: f64, words: &str) -> String {
    format!(r#"<text class="{class}" x="{x}" y="{}">{words}</text>"#, y + 4.0)
}

pub fn line(class: &str, [x1, x2]: [f64; 2], [y1, y2]: [f64; 2]) -> String {
    format!(r#"<path class="{class}" d="M{x1} {y1}L{x2} {y2}"/>"#)
}

pub fn document(title: &str, [width, height]: [f64; 2], style: &str, body: &[String]) -> String {
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img">
<title>{title}</title>
<style>{STYLE}
{style}</style>
<rect width="100%" height="100%" fill="#fff"/>
{}
</svg>
"##,
        body.join("\n")
    )
}

//! What `plait sim` writes, and where.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use clap::builder::TypedValueParser;
use plait_runtime::linux::OutputFile;
use plait_sim::{Findings, Format, Plan};
use plait_tool::command_line::{Failure, Files, number_in, one_of, option, write};

const CSV: &str = "csv";
/// A timeline is kept in memory.
const LONGEST_TIMELINE: usize = 1_000_000;

#[derive(Clone, Copy, PartialEq)]
enum OutputFormat {
    Report(Format),
    Csv,
}

impl OutputFormat {
    fn named(name: &str) -> Option<OutputFormat> {
        Format::named(name).map(OutputFormat::Report).or(name.eq_ignore_ascii_case(CSV).then_some(OutputFormat::Csv))
    }
}

#[derive(Args)]
pub struct OutputOptions {
    /// Writes the report to FILE [default: stderr, or stdout for a replay]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// [default: the one that FILE's extension names, or else text]
    #[arg(long, ignore_case = true, value_parser = format_parser())]
    format: Option<OutputFormat>,
    /// Writes the times of the first operations that count to FILE, in the Kanata format that Konata opens
    #[arg(long, value_name = "FILE", conflicts_with = "sweep")]
    timeline: Option<PathBuf>,
    /// How many operations that has
    #[arg(long, value_name = "N", default_value = "10000", requires = "timeline", value_parser = number_in(1..=LONGEST_TIMELINE))]
    timeline_length: usize,
    /// Given to a plait that a guest's `execve` starts, in place of those two.
    #[arg(long, hide = true, default_value_t = 0)]
    keep_timeline: usize,
}

pub struct Outputs {
    format: OutputFormat,
    report: OutputFile,
    timeline: Option<OutputFile>,
}

impl OutputOptions {
    fn format(&self) -> OutputFormat {
        let by_extension = || OutputFormat::named(self.output.as_deref()?.extension()?.to_str()?);
        self.format.or_else(by_extension).unwrap_or(OutputFormat::Report(Format::Text))
    }

    /// Adds to `plan` what the outputs need.
    pub fn ask(&self, plan: &mut Plan) -> Result<(), Failure> {
        plan.timeline = if self.timeline.is_some() { self.timeline_length } else { self.keep_timeline };
        plan.samples_timeline = self.format() == OutputFormat::Report(Format::Html);
        if plan.samples_timeline && !plan.sweep.is_empty() {
            return Err(Failure::own("a sweep has no page; its formats are text, csv and json"));
        }
        Ok(())
    }

    /// The options that ask the same of the guest's next program.
    pub fn to_args(plan: &Plan) -> Vec<OsString> {
        let format = plan.samples_timeline.then(|| option("format", Format::Html.name()));
        format.into_iter().chain([option("keep-timeline", plan.timeline.to_string())]).collect()
    }

    /// The report goes to `stream`, unless it has a file.
    pub fn open(&self, files: &mut Files, stream: &str) -> Result<Outputs, Failure> {
        let report = files.output_or(self.output.as_deref(), stream)?;
        let timeline = self.timeline.as_ref().map(|path| files.output(path)).transpose()?;
        Ok(Outputs { format: self.format(), report, timeline })
    }
}

impl Outputs {
    pub fn write(&self, findings: &Findings, plan: &Plan) {
        let text = match self.format {
            OutputFormat::Csv => findings.csv(),
            OutputFormat::Report(format) if plan.sweep.is_empty() => findings.first().render(format),
            OutputFormat::Report(Format::Json) => findings.json(),
            OutputFormat::Report(_) => findings.table(),
        };
        write(&self.report, text);
        if let Some(timeline) = &self.timeline {
            write(timeline, findings.first().kanata());
        }
    }
}

fn format_parser() -> impl TypedValueParser<Value = OutputFormat> {
    one_of(Format::ALL.map(Format::name).into_iter().chain([CSV]))
        .try_map(|name| OutputFormat::named(&name).ok_or("no such format"))
}

//! `plait report`: shows a saved profile in another form, or a part of it in detail.

use std::path::PathBuf;

use clap::Args;
use clap::builder::{NonEmptyStringValueParser, TypedValueParser};
use plait_profile::render::{Format, View};
use plait_profile::schema::Profile;

use super::Failure;
use plait_tool::command_line::{Files, STDOUT, number, one_of, write};

/// Renders a profile that was saved as JSON
#[derive(Args)]
#[command(
    after_help = "Examples:\n  plait report saved.json -o profile.html\n  plait report saved.json --annotate parse"
)]
pub struct Report {
    #[arg(value_name = "SAVED.json")]
    saved: PathBuf,
    /// Writes to FILE, and not to stdout
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// [default: the one that FILE's extension names, or else text]
    #[arg(long, ignore_case = true, value_parser = format_parser())]
    format: Option<Format>,
    #[command(flatten)]
    details: Option<Details>,
    #[command(flatten)]
    view: ViewOptions,
}

#[derive(Args)]
#[group(conflicts_with = "by_process")]
struct Details {
    /// Shows the source and disassembly of FUNCTION with counts. It may be inlined, or a glob
    #[arg(long, value_name = "FUNCTION", value_parser = NonEmptyStringValueParser::new())]
    annotate: Option<String>,
    /// Lists the calls to FUNCTION
    #[arg(long, value_name = "FUNCTION", value_parser = NonEmptyStringValueParser::new())]
    callers: Option<String>,
    /// Lists the calls that FUNCTION makes
    #[arg(long, value_name = "FUNCTION", value_parser = NonEmptyStringValueParser::new())]
    callees: Option<String>,
}

#[derive(Args)]
pub struct ViewOptions {
    /// How many rows each list has, in text
    #[arg(long, value_name = "N", value_parser = number::<usize>)]
    top: Option<usize>,
    /// Shows inlined functions as if they had been called
    #[arg(long)]
    inline: bool,
    /// Divides the text by program and process
    #[arg(long)]
    by_process: bool,
    /// Gives each instruction's cost, in callgrind's format
    #[arg(long)]
    instruction_positions: bool,
}

impl ViewOptions {
    pub fn view(&self) -> View {
        let mut view = View::default();
        view.top = self.top;
        view.inline = self.inline;
        view.by_process = self.by_process;
        view.instruction_positions = self.instruction_positions;
        view
    }
}

impl Details {
    fn render(&self, view: &View, profile: &Profile) -> Result<String, String> {
        let parts = [
            self.callers.as_ref().map(|name| view.callers(name, profile)),
            self.callees.as_ref().map(|name| view.callees(name, profile)),
            self.annotate.as_ref().map(|name| view.annotate(name, profile)),
        ];
        Ok(parts.into_iter().flatten().collect::<Result<Vec<_>, _>>()?.join("\n"))
    }
}

impl Report {
    pub fn execute(self) -> Result<i32, Failure> {
        let format = self.format.or(self.output.as_deref().map(Format::for_file)).unwrap_or(Format::Text);
        if self.details.is_some() && format != Format::Text {
            let format = format.name();
            return Err(Failure::own(format!("--annotate, --callers and --callees write text, not {format}")));
        }
        let output = Files::default().reading(&self.saved).output_or(self.output.as_deref(), STDOUT)?;
        let (view, profile) = (self.view.view(), Profile::read(&self.saved).map_err(Failure::own)?);
        for shortfall in view.shortfalls(format, &profile) {
            log::warn!("{shortfall}");
        }
        let text = match self.details {
            Some(details) => details.render(&view, &profile).map_err(Failure::own)?,
            None => view.render(format, &profile),
        };
        write(&output, text);
        Ok(0)
    }
}

pub fn format_parser() -> impl TypedValueParser<Value = Format> {
    one_of(Format::ALL.map(Format::name)).try_map(|name| name.parse::<Format>())
}

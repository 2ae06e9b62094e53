//! `plait report`: shows a saved profile in another form.

use std::path::PathBuf;

use clap::Args;
use clap::builder::TypedValueParser;
use plait_profile::Profile;
use plait_profile::render::Format;

use super::Failure;
use plait_tool::command_line::{Files, STDOUT, one_of, write};

/// Renders a profile that was saved as JSON
#[derive(Args)]
#[command(after_help = "Example:\n  plait report saved.json -o profile.html")]
pub struct Report {
    #[arg(value_name = "SAVED.json")]
    saved: PathBuf,
    /// Writes to FILE, and not to stdout
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// [default: the one that FILE's extension names, or else text]
    #[arg(long, ignore_case = true, value_parser = format_parser())]
    format: Option<Format>,
}

impl Report {
    pub fn execute(self) -> Result<i32, Failure> {
        let format = self.format.or(self.output.as_deref().map(Format::for_file)).unwrap_or(Format::Text);
        let output = Files::default().reading(&self.saved).output_or(self.output.as_deref(), STDOUT)?;
        write(&output, format.render(&Profile::read(&self.saved).map_err(Failure::own)?));
        Ok(0)
    }
}

pub fn format_parser() -> impl TypedValueParser<Value = Format> {
    one_of(Format::ALL.map(Format::name)).try_map(|name| name.parse::<Format>())
}

//! `plait report`: shows a saved profile in another form.

use std::path::PathBuf;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use plait_profile::Profile;
use plait_profile::render::Format;
use plait_runtime::linux::OutputFile;

use super::{Failure, print};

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
    #[arg(long, value_parser = format_parser())]
    format: Option<Format>,
}

impl Report {
    pub fn execute(self) -> Result<i32, Failure> {
        let format = self.format.or(self.output.as_deref().map(Format::for_file)).unwrap_or(Format::Text);
        let text = format.render(&Profile::read(&self.saved).map_err(Failure::own)?);
        match &self.output {
            Some(path) => OutputFile::new(path)
                .and_then(|output| output.write(text.as_bytes()))
                .map_err(|error| Failure::own(format!("cannot write {path:?}: {error}")))?,
            None => print(&text)?,
        }
        Ok(0)
    }
}

pub fn format_parser() -> impl TypedValueParser<Value = Format> {
    PossibleValuesParser::new(Format::ALL.map(Format::name)).try_map(|name| name.parse::<Format>())
}

//! `plait isa`: says which extensions a program has used, and whether a CPU has them.

use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use plait_isa::{Recorder, Report};
use plait_runtime::linux::Tools;
use plait_tool::command_line::{EngineOptions, GuestOptions, STDERR, write};

use super::Failure;
use super::counted::{Counted, Finished};
use super::format::TextOrJson;

/// The exit status when an instruction is beyond `--cpu`.
const TOO_NEW: i32 = 1;

/// Counts a program's instructions by extension; with --cpu, lists those that it lacks and exits with 1
#[derive(Args)]
#[command(
    after_help = "Examples:\n  plait isa -- gzip -k notes.txt\n  plait isa --cpu x86-64-v2 -o isa.json -- ./tests"
)]
pub struct Isa {
    /// Writes the report to FILE, and not to stderr
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// [default: json if FILE ends in .json, or else text]
    #[arg(long, ignore_case = true)]
    format: Option<TextOrJson>,
    #[command(flatten)]
    counted: Counted,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    engine: EngineOptions,
}

impl Isa {
    pub fn execute(self) -> Result<i32, Failure> {
        let mut launch = self.guest.launch_as("isa", &self.engine)?;
        let output = self.guest.files(&launch, &self.engine)?.output_or(self.output.as_deref(), STDERR)?;
        let format = TextOrJson::chosen(self.format, self.output.as_deref());
        let model = launch.engine.model.clone();
        let limit = self.engine.cpu.is_some().then(|| model.reported_features());
        launch.engine.model = model.clone().permissive();

        let write_report = |Finished { parts, .. }| {
            let command = self.guest.command.iter().map(|arg| arg.to_string_lossy().into_owned()).collect();
            let report =
                Report::of(command, model.name(), &parts).ok_or_else(|| Failure::own("a process's part is damaged"))?;
            match format {
                TextOrJson::Text => write(&output, report.to_string()),
                TextOrJson::Json => write(&output, report.to_json()),
            }
            Ok(report.exceeds_cpu().then_some(TOO_NEW))
        };
        let tools = |_: &mut _, spool| Ok(Tools::default().with(Arc::new(Recorder::new(limit, spool))));
        self.counted.judge(launch, tools, write_report)
    }
}

//! `plait profile`: counts a program's instructions.

use std::path::PathBuf;

use clap::Args;
use plait_profile::Profile;
use plait_profile::record::{Counts, Wanted};
use plait_profile::render::Format;
use plait_runtime::linux::Ending;

use super::Failure;
use super::cache::CacheOptions;
use super::counted::{Counted, Finished, never_ran};
use super::report::format_parser;
use plait_tool::command_line::{EngineOptions, GuestOptions, STDERR, option, write};

/// Counts every instruction that a program runs, by function, line and call
#[derive(Args)]
#[command(
    after_help = "Examples:\n  plait profile -- gzip -k notes.txt\n  plait profile -o gzip.html -- gzip -k notes.txt"
)]
pub struct ProfileCommand {
    /// Writes the profile to FILE, and not to stderr
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// [default: the one that FILE's extension names, or else text]
    #[arg(long, ignore_case = true, value_parser = format_parser())]
    format: Option<Format>,
    /// Counts only FUNCTION and whatever it calls
    #[arg(long, value_name = "FUNCTION", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    only_in: Option<String>,
    #[command(flatten)]
    counted: Counted,
    #[command(flatten)]
    cache: CacheOptions,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    engine: EngineOptions,
}

impl ProfileCommand {
    pub fn execute(self) -> Result<i32, Failure> {
        let format = self.format.or(self.output.as_deref().map(Format::for_file)).unwrap_or(Format::Text);
        let mut launch = self.guest.launch_as("profile", &self.engine)?;
        let output = self.guest.files(&launch, &self.engine)?.output_or(self.output.as_deref(), STDERR)?;
        launch.relaunch.push(option("format", format.name()));
        launch.relaunch.extend(self.only_in.iter().map(|name| option("only-in", name)));

        let write_up = move |counts: Counts| counts.part(format).into_part();
        let stacks = !matches!(format, Format::Text | Format::Callgrind);
        let cache = self.cache.for_guest(&self.guest, &mut launch)?;
        self.counted.with_cache(cache).run(
            launch,
            Wanted { only_in: self.only_in.clone(), stacks },
            write_up,
            |Finished { parts, ending }| {
                let read = |part: &Vec<u8>| {
                    Profile::from_part(part).ok_or_else(|| Failure::own("a process's part is damaged"))
                };
                let mut profile = Profile::sum(parts.finished.iter().map(read).collect::<Result<_, _>>()?);
                if let Some(name) = &self.only_in
                    && profile.instructions == 0
                {
                    return Err(Failure::own(never_ran(name)));
                }
                profile.missing_processes = parts.missing as u64;
                profile.setting.command =
                    self.guest.command.iter().map(|arg| arg.to_string_lossy().into_owned()).collect();
                profile.setting.ending = match ending {
                    Ending::Exit(status) => format!("exit {status}"),
                    Ending::Signal(signal) => format!("signal {signal}"),
                };
                write(&output, format.render(&profile));
                Ok(())
            },
        )
    }
}

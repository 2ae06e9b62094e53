//! `plait diff`: runs a program in lockstep with the real CPU.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::Args;
use plait_lockstep::{Lockstep, Settings, Ticket};
use plait_tool::command_line::{EngineOptions, GuestOptions, STDERR, write};

use super::cache::CacheOptions;
use super::format::TextOrJson;
use super::{Failure, instruction_limit};

/// Compares a program, as it runs, with the real CPU
#[derive(Args)]
#[command(after_help = "\
Exits with 0 if they agree, 1 if they diverge, and 2 if part of the run could not be compared or was not as native.

Examples:
  plait diff -o verdict.json -- make check
  plait diff --engine strand --machine itanium2 -- ls -l")]
pub struct Diff {
    /// Leaves regions unchained, and compares after every run of each; much slower
    #[arg(long)]
    thorough: bool,
    /// Ends the program after N instructions, with a verdict on those; N may end in K, M or G
    #[arg(long, value_name = "N", value_parser = instruction_limit)]
    limit: Option<u64>,
    /// Writes the verdict to FILE, and not to stderr
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// [default: json if FILE ends in .json, or else text]
    #[arg(long, ignore_case = true)]
    format: Option<TextOrJson>,
    #[arg(long = Ticket::OPTION, hide = true)]
    ticket: Option<Ticket>,
    #[command(flatten)]
    cache: CacheOptions,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    engine: EngineOptions,
}

impl Diff {
    pub fn execute(self) -> Result<i32, Failure> {
        let mut launch = self.guest.launch_as("diff", &self.engine)?;
        let output = self.guest.files(&launch, &self.engine)?.output_or(self.output.as_deref(), STDERR)?;
        launch.relaunch.extend(self.thorough.then(|| "--thorough".into()));
        launch.relaunch.extend(self.limit.map(|limit| format!("--limit={limit}").into()));
        let mut settings = Settings::default();
        settings.limit = self.limit;
        settings.cache = self.cache.for_guest(&self.guest, &mut launch)?;
        settings.is_in_foreground = true;
        let cache_args = self.cache.to_args();
        let command = [&["plait".into()], &launch.relaunch[..], &cache_args, &["--".into()], &launch.args].concat();

        let lockstep = Lockstep { launch, thorough: self.thorough, rewrite: None };
        if let Some(ticket) = self.ticket {
            return Err(lockstep.rejoin(ticket, settings));
        }
        let outcome = lockstep.compare(settings)?;
        let reproduction = reproduction(&command);
        let text = match TextOrJson::chosen(self.format, self.output.as_deref()) {
            TextOrJson::Json => {
                let command: Vec<_> = self.guest.command.iter().map(|arg| arg.to_string_lossy().into_owned()).collect();
                outcome.to_json(&command, &reproduction)
            }
            TextOrJson::Text if outcome.divergence.is_some() => {
                format!(
                    "plait diff: {outcome}\nTo reproduce it, with the same input and environment:\n\n  {reproduction}\n"
                )
            }
            TextOrJson::Text => format!("plait diff: {outcome}\n"),
        };
        write(&output, text);
        Ok(outcome.exit_status())
    }
}

fn reproduction(command: &[OsString]) -> String {
    let directory = std::env::current_dir().map(|path| format!("cd {} && ", quoted(path.as_os_str())));
    let words: Vec<_> = command.iter().map(|word| quoted(word)).collect();
    directory.unwrap_or_default() + &words.join(" ")
}

/// One word for a shell, on one line.
fn quoted(word: &OsStr) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "%+,-./:=@_".contains(letter);
    match word.to_str() {
        Some(text) if !text.is_empty() && text.chars().all(is_plain) => text.into(),
        Some(text) if !text.contains(char::is_control) => format!("'{}'", text.replace('\'', r"'\''")),
        _ => format!("$'{}'", word.as_bytes().escape_ascii()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_quoted_words_back() {
        for word in [&b"ls"[..], b"", b"it's $HOME", b"two\nlines' \\", b"\xff\x1b[2J\"", "é *".as_bytes()] {
            let quoted = quoted(OsStr::from_bytes(word));
            assert!(!quoted.contains(char::is_control), "{quoted}");
            let echoed = std::process::Command::new("bash").args(["-c", &format!("printf %s {quoted}")]).output();
            assert_eq!(echoed.unwrap().stdout, word);
        }
    }
}

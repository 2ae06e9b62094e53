//! `plait diff`: runs a program in lockstep with the real CPU.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::Args;
use plait_lockstep::{Lockstep, Ticket, Verdict};

use super::Failure;
use plait_tool::command_line::{EngineOptions, GuestOptions, STDERR, print};

const DIVERGED: i32 = 1;
const INCONCLUSIVE: i32 = 2;

/// Compares a program, as it runs, with the real CPU
#[derive(Args)]
#[command(after_help = "\
Exits with 0 if they agree, 1 if they diverge, and 2 if part of the run could not be compared.

Example:
  plait diff --engine strand --machine itanium2 -- ls -l")]
pub struct Diff {
    /// Compares at every region exit that allows it, even one that has often agreed; much slower
    #[arg(long)]
    thorough: bool,
    #[arg(long = Ticket::OPTION, hide = true)]
    ticket: Option<Ticket>,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    engine: EngineOptions,
}

impl Diff {
    pub fn execute(self) -> Result<i32, Failure> {
        let mut launch = self.guest.launch_as("diff", &self.engine)?;
        self.guest.files(&launch, &self.engine)?.output(STDERR)?;
        launch.relaunch.extend(self.thorough.then(|| "--thorough".into()));
        let command = [&["plait".into()], &launch.relaunch[..], &["--".into()], &launch.args].concat();
        let lockstep = Lockstep { launch, thorough: self.thorough, rewrite: None };
        let verdict = match self.ticket {
            Some(ticket) => lockstep.resume(ticket),
            None => lockstep.run_in_foreground(),
        };
        let (text, status) = match verdict {
            Verdict::Finished(summary) => (summary.to_string(), if summary.gaps.is_empty() { 0 } else { INCONCLUSIVE }),
            Verdict::Diverged(report) => (format!("{report}\n{}", reproduction(&command)), DIVERGED),
            Verdict::Failed { message, status } => return Err(Failure { message, status }),
        };
        print(STDERR, &format!("plait diff: {text}\n"));
        Ok(status)
    }
}

fn reproduction(command: &[OsString]) -> String {
    let directory = std::env::current_dir().map(|path| format!("cd {} && ", quoted(path.as_os_str())));
    let words: Vec<_> = command.iter().map(|word| quoted(word)).collect();
    format!(
        "To reproduce it, with the same input and environment:\n\n  {}{}",
        directory.unwrap_or_default(),
        words.join(" ")
    )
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

//! `plait valgrind`: stands in for Callgrind and Cachegrind.

mod options;
pub mod words;

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;
use plait_profile::file_name::{expand, take};
use plait_profile::record::Randomness;
use plait_profile::valgrind::StandIn;
use plait_runtime::linux::{OutputFile, Tools};
use plait_tool::command_line::{EngineOptions, Files, GuestOptions, write};

use super::Failure;
use super::counted::{Counted, Finished, read_parts};
use options::{CountOptions, OutputOptions};

/// Takes the options of Valgrind's callgrind and cachegrind, and writes their files
#[derive(Args)]
#[command(
    args_override_self = true,
    after_help = "A link to plait that is named valgrind does the same. Each value follows an equals sign.\n\n\
                  Example:\n  plait valgrind --tool=callgrind --cache-sim=yes gzip -k notes.txt"
)]
pub struct Valgrind {
    #[command(flatten)]
    count: CountOptions,
    #[command(flatten)]
    output: OutputOptions,
    #[arg(long = Randomness::SEED_OPTION, hide = true, default_value_t = 0)]
    random_seed: u64,
    #[command(flatten)]
    counted: Counted,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    engine: EngineOptions,
}

impl Valgrind {
    pub fn execute(self) -> Result<i32, Failure> {
        let mut launch = self.guest.launch_as("valgrind", &self.engine)?;
        launch.relaunch.extend(self.count.to_args());
        if launch.resume.is_some() && !self.count.trace_children {
            return Err(launch.start(Tools::default()).into());
        }
        // The guest's id is not known yet, but most reasons for a refusal hold for any.
        let (mut files, pid) = (self.guest.files(&launch, &self.engine)?, std::process::id().into());
        if launch.resume.is_none() {
            files.output(self.out_file(pid)?)?;
            self.log_file(pid)?.map(|path| files.output(path)).transpose()?;
        }
        let mut stand_in = StandIn::new(self.count.tool, self.count.recording());
        stand_in.recording.randomness.seed = self.random_seed;
        stand_in.recording.randomness.hands_seed_on = true;
        self.output.apply_to(&mut stand_in);
        let counted = self.counted.clone().holding_objects(true);
        counted.run_tools(launch, |_, spool| Ok(stand_in.tools(spool)), |finished| self.write(&stand_in, finished))
    }

    fn out_file(&self, pid: u64) -> Result<PathBuf, Failure> {
        let usual = PathBuf::from(format!("{}.out.%p", self.count.tool.name()));
        fill_in(self.output.out_file.as_ref().unwrap_or(&usual), pid)
    }

    /// A log that was asked for by name is made even when it is to be empty.
    fn log_file(&self, pid: u64) -> Result<Option<PathBuf>, Failure> {
        let stream = || (!self.output.quiet).then(|| Ok(format!("/dev/fd/{}", self.output.log_fd).into()));
        self.output.log_file.as_ref().map(|pattern| fill_in(pattern, pid)).or_else(stream).transpose()
    }

    fn write(&self, stand_in: &StandIn, Finished { parts, mut objects, .. }: Finished) -> Result<(), Failure> {
        let open = |path: &Path| -> Result<OutputFile, Failure> { Files::default().output(path) };
        let mut logs: BTreeMap<PathBuf, String> = BTreeMap::new();
        // If the processes share a name, the first one's file is the one that stays.
        for bytes in parts.finished.iter().rev() {
            let Some(output) = stand_in.output(read_parts(bytes)?, &mut objects) else { continue };
            for (suffix, contents) in output.files {
                let mut path = self.out_file(output.pid)?.into_os_string();
                path.push(suffix);
                write(&open(path.as_ref())?, contents);
            }
            if let Some(path) = self.log_file(output.pid)? {
                logs.entry(path).or_default().insert_str(0, if self.output.quiet { "" } else { &output.log });
            }
        }
        logs.into_iter().try_for_each(|(path, log)| open(&path).map(|file| write(&file, log)))
    }
}

fn fill_in(pattern: &Path, pid: u64) -> Result<PathBuf, Failure> {
    let mut unset = None;
    let name = expand(pattern.as_os_str(), |rest| {
        if take(rest, "p") {
            return Some(pid.to_string().into());
        }
        let (variable, after) =
            rest.strip_prefix(b"q{")?.split_at(rest.iter().position(|&byte| byte == b'}')? - "q{".len());
        *rest = &after[1..];
        let variable = OsStr::from_bytes(variable);
        std::env::var_os(variable).or_else(|| unset.replace(OsString::from(variable)))
    });
    unset.map_or(Ok(name.into()), |variable| {
        Err(Failure::own(format!("{pattern:?} names {variable:?}, which is not set")))
    })
}

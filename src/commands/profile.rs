//! `plait profile`: counts a program's instructions.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Args;
use plait_profile::assemble::Assembler;
use plait_profile::file_name::{expand, take};
use plait_profile::record::{Code, Counts, Randomness, Recording, describe_ending};
use plait_profile::render::Format;
use plait_profile::schema::{Match, Profile};
use plait_symbols::{Pattern, printable};

use super::Failure;
use super::cache::CacheOptions;
use super::counted::{Counted, Finished, check_names, read_parts};
use super::report::{ViewOptions, format_parser};
use super::simulation::SimulationOptions;
use plait_tool::command_line::{EngineOptions, GuestOptions, STDERR, option, print, write};

/// So many of the functions that a name matched are listed.
const MATCHES_SHOWN: usize = 5;

/// Counts every instruction that a program runs, by function, line and call
#[derive(Args)]
#[command(
    after_help = "Examples:\n  plait profile -- gzip -k notes.txt\n  plait profile -o gzip.html -- gzip -k notes.txt"
)]
pub struct ProfileCommand {
    /// Writes the profile to FILE, and not to stderr; %n is the program's name, and %p a process id
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// [default: the one that FILE's extension names, or else text]
    #[arg(long, ignore_case = true, value_parser = format_parser())]
    format: Option<Format>,
    /// Counts only FUNCTION and whatever it calls; it may have * and ?, and may be repeated
    #[arg(long, value_name = "FUNCTION", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    only_in: Vec<String>,
    /// Also counts the threads that FUNCTION starts
    #[arg(long, requires = "only_in")]
    with_threads: bool,
    /// Fixes all random bytes, even those that the program may use for keys
    #[arg(long)]
    fixed_random: bool,
    #[arg(long = Randomness::SEED_OPTION, hide = true, default_value_t = 0)]
    random_seed: u64,
    #[command(flatten)]
    view: ViewOptions,
    #[command(flatten)]
    counted: Counted,
    #[command(flatten)]
    simulation: SimulationOptions,
    #[command(flatten)]
    cache: CacheOptions,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    engine: EngineOptions,
}

impl ProfileCommand {
    pub fn execute(self) -> Result<i32, Failure> {
        let path = self.output.as_deref().map(|pattern| self.fill_in(pattern));
        let format = self.format.or(path.as_deref().map(Format::for_file)).unwrap_or(Format::Text);
        let mut launch = self.guest.launch_as("profile", &self.engine)?;
        let output = self.guest.files(&launch, &self.engine)?.output_or(path.as_deref(), STDERR)?;
        launch.relaunch.extend(self.to_args(format));

        let cache = self.cache.for_guest(&self.guest, &mut launch)?;
        let recording = self.recording(format);
        let report = |finished: Finished| {
            let profile = self.assemble(recording.clone(), finished)?;
            if format != Format::Text {
                profile.setting.matches.iter().for_each(tell_of_match);
            }
            let view = self.view.view();
            view.shortfalls(format, &profile).for_each(|shortfall| log::warn!("{shortfall}"));
            write(&output, view.render(format, &profile));
            Ok(())
        };
        self.counted.clone().with_cache(cache).run(
            launch,
            recording.clone(),
            |counts: Counts| counts.part().to_bytes(),
            report,
        )
    }

    fn fill_in(&self, pattern: &Path) -> PathBuf {
        let program = Path::new(&self.guest.command[0]).file_name().unwrap_or_default();
        let values = [("p", std::process::id().to_string().into()), ("n", program.to_owned())];
        let fill =
            |rest: &mut &[u8]| values.iter().find(|(letter, _)| take(rest, letter)).map(|(_, value)| value.clone());
        expand(pattern.as_os_str(), fill).into()
    }

    /// What the guest's next program is to be given.
    fn to_args(&self, format: Format) -> Vec<OsString> {
        let mut args = self.simulation.to_args();
        args.push(option("format", format.name()));
        args.extend(self.only_in.iter().map(|name| option("only-in", name)));
        let flags = [
            ("--with-threads", self.with_threads),
            ("--fixed-random", self.fixed_random),
            ("--inline", self.view.view().inline),
        ];
        args.extend(flags.into_iter().filter(|&(_, is_given)| is_given).map(|(flag, _)| flag.into()));
        args
    }

    fn recording(&self, format: Format) -> Recording {
        let mut recording = Recording::default();
        recording.patterns = self.only_in.iter().map(|name| Pattern::source(name)).collect();
        recording.with_threads = self.with_threads;
        let shows_inlined = self.view.view().inline;
        recording.stacks = shows_inlined || !matches!(format, Format::Text | Format::Callgrind);
        recording.code = if format == Format::Text && !shows_inlined { Code::Hottest } else { Code::All };
        recording.simulation = self.simulation.resolve();
        recording.simulation.is_inclusive = format == Format::Callgrind && recording.simulation.is_on();
        (recording.randomness.fixes_all, recording.randomness.seed) = (self.fixed_random, self.random_seed);
        recording.randomness.hands_seed_on = true;
        recording
    }

    fn assemble(
        &self,
        recording: Recording,
        Finished { parts, ending, mut objects }: Finished,
    ) -> Result<Profile, Failure> {
        let mut assembler = Assembler::new(recording);
        for bytes in parts.finished {
            read_parts(&bytes)?.into_iter().for_each(|part| assembler.add(part));
        }
        check_names(&assembler.unmatched(), &self.only_in)?;
        let mut profile = assembler.finish(&mut objects);
        // Freeing the debug information takes half as long as reading it, and plait is about to exit.
        std::mem::forget(objects);
        profile.missing_processes = parts.missing as u64;
        profile.setting.command = self.guest.command.iter().map(|arg| arg.to_string_lossy().into_owned()).collect();
        profile.setting.ending = describe_ending(ending);
        Ok(profile)
    }
}

/// A name that has matched only itself needs no mention.
fn tell_of_match(Match { pattern, functions, .. }: &Match) {
    if functions.iter().any(|name| name != pattern) {
        let names = functions[..functions.len().min(MATCHES_SHOWN)].join(", ");
        let more = functions.len().checked_sub(MATCHES_SHOWN + 1).map(|more| format!(" and {} more", more + 1));
        print(
            STDERR,
            &format!("plait: {}\n", printable(&format!("{pattern} matched {names}{}", more.unwrap_or_default()))),
        );
    }
}

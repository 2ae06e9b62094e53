//! The options that mean the same in every command.

use std::ffi::OsString;
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use plait_runtime::assists::{Level, Model};
use plait_runtime::dispatcher::{EngineKind, Options};
use plait_runtime::linux::{Launch, OutputFile, Resume};
use plait_translator::machine::Machine;
use plait_translator::{Technique, Techniques};

use crate::failure::Failure;

const ALL_TECHNIQUES: &str = "all";

#[derive(Args)]
#[command(next_help_heading = "Translation")]
pub struct EngineOptions {
    /// What runs the translated code
    #[arg(long, default_value = "jit", value_parser = engine_parser())]
    pub engine: EngineKind,
    /// The machine to schedule for: a built-in one, or a file that describes one [default: host]
    #[arg(long, value_name = "NAME|FILE")]
    pub machine: Option<String>,
    /// The guest's CPU: x86-64, x86-64-v2, x86-64-v3 or max [default: x86-64-v3, or the host's highest level]
    #[arg(long, value_name = "LEVEL")]
    pub cpu: Option<Level>,
    /// Gives the guest a virtual MSR for URDMSR, and for UWRMSR with :rw
    #[arg(long, value_name = "INDEX=VALUE[:rw]")]
    pub user_msr: Vec<String>,
    /// Seeds every random choice, such as the strand engine's interleaving
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    /// Turns a technique on
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = technique_parser())]
    pub enable: Vec<String>,
    /// Turns a technique off, by the same names
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = technique_parser(), hide_possible_values = true)]
    pub disable: Vec<String>,
    /// The most translated code to keep, such as 64M; a full cache is emptied [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = parse_cache_size)]
    pub code_cache: Option<usize>,
    /// How often a block runs before the region around it is optimised
    #[arg(long, value_name = "N", default_value_t = Options::DEFAULT_HOT_THRESHOLD, value_parser = clap::value_parser!(u32).range(1..=1 << 30))]
    pub hot_threshold: u32,
}

impl EngineOptions {
    pub fn resolve(&self) -> Result<Options, Failure> {
        let machine = Machine::load(self.machine.as_deref().unwrap_or("host")).map_err(Failure::own)?;
        if let Some(technique) = self.enable.iter().find(|technique| self.disable.contains(technique)) {
            return Err(Failure::own(format!("{technique} is both enabled and disabled")));
        }
        let usual = Techniques::default_for(&machine).map_err(Failure::own)?;
        let is_on = |technique: &Technique| {
            self.choice_for(technique.name()).or(self.choice_for(ALL_TECHNIQUES)).unwrap_or(usual.has(*technique))
        };
        let techniques = Technique::ALL.iter().copied().filter(is_on).collect();
        let user_msrs = self.user_msr.iter().map(|text| text.parse().map_err(|error| format!("--user-msr: {error}")));
        let user_msrs = user_msrs.collect::<Result<_, _>>().map_err(Failure::own)?;
        let model = Model::new(self.cpu.unwrap_or_default(), user_msrs).map_err(Failure::own)?;
        let cache_bytes = self.code_cache.unwrap_or(Options::DEFAULT_CACHE_BYTES);
        Ok(Options {
            techniques,
            seed: self.seed,
            cache_bytes,
            hot_threshold: self.hot_threshold,
            ..Options::new(self.engine, machine, model)
        })
    }

    /// Whether the name was enabled or disabled, if it was either.
    fn choice_for(&self, name: &str) -> Option<bool> {
        let is_in = |names: &[String]| names.iter().any(|given| given == name);
        (is_in(&self.enable) || is_in(&self.disable)).then(|| is_in(&self.enable))
    }

    /// The same options as arguments, which hold in any directory.
    pub fn to_args(&self) -> Vec<OsString> {
        let mut args = vec![option("engine", self.engine.name()), option("seed", self.seed.to_string())];
        args.push(option("hot-threshold", self.hot_threshold.to_string()));
        args.extend(self.code_cache.map(|bytes| option("code-cache", bytes.to_string())));
        args.extend(self.machine.iter().map(|name| match Machine::named(name) {
            Some(_) => option("machine", name),
            None => option("machine", std::path::absolute(name).unwrap_or_else(|_| name.into())),
        }));
        args.extend(self.cpu.map(|level| option("cpu", level.name())));
        args.extend(self.user_msr.iter().map(|msr| option("user-msr", msr)));
        args.extend(self.enable.iter().map(|name| option("enable", name)));
        args.extend(self.disable.iter().map(|name| option("disable", name)));
        args
    }
}

/// For the commands that run a program.
#[derive(Args)]
#[command(next_help_heading = "Guest")]
pub struct GuestOptions {
    /// Looks for the interpreter and libraries in this directory first
    #[arg(short = 'L', long, value_name = "SYSROOT")]
    sysroot: Option<PathBuf>,
    #[arg(long = Resume::DESCRIPTOR_OPTION, hide = true, requires = "resume_name")]
    resume_descriptor: Option<RawFd>,
    #[arg(long = Resume::NAME_OPTION, hide = true, requires = "resume_descriptor")]
    resume_name: Option<OsString>,
    /// The program, which is looked up in PATH, and its arguments
    #[arg(value_name = "PROG", required = true, trailing_var_arg = true)]
    pub command: Vec<OsString>,
}

impl GuestOptions {
    /// A launch whose `execve` carries on under `plait SUBCOMMAND` with these options.
    pub fn launch_as(&self, subcommand: &str, engine: &EngineOptions) -> Result<Launch, Failure> {
        let mut launch = self.launch(engine)?;
        launch.relaunch.insert(0, subcommand.into());
        Ok(launch)
    }

    /// The same, for a program that has no subcommands.
    pub(crate) fn launch(&self, engine: &EngineOptions) -> Result<Launch, Failure> {
        let sysroot = self.sysroot.as_deref().map(find_sysroot).transpose()?;
        let mut relaunch = engine.to_args();
        relaunch.extend(sysroot.iter().map(|path| option("sysroot", path)));
        let resume = self.resume_descriptor.zip(self.resume_name.clone());
        Ok(Launch {
            args: self.command.clone(),
            resume: resume.map(|(descriptor, name)| Resume { descriptor, name }),
            sysroot,
            engine: engine.resolve()?,
            deterministic: false,
            relaunch,
        })
    }

    /// Whether this plait was started by a guest's `execve`.
    pub(crate) fn is_resumed(&self) -> bool {
        self.resume_descriptor.is_some()
    }

    /// Refuses a path that cannot be written, before the guest has started.
    pub fn output_file(&self, path: &Path) -> Result<OutputFile, Failure> {
        if self.is_resumed() {
            return Ok(OutputFile::checked_earlier(path));
        }
        OutputFile::new(path).map_err(|error| Failure::own(format!("cannot write {path:?}: {error}")))
    }
}

/// `--name=value`, in which the value may start with a dash.
pub fn option(name: &str, value: impl Into<OsString>) -> OsString {
    let mut text = OsString::from(format!("--{name}="));
    text.push(value.into());
    text
}

fn find_sysroot(path: &Path) -> Result<PathBuf, Failure> {
    std::fs::canonicalize(path.join("")).map_err(|error| Failure::own(format!("sysroot {path:?}: {error}")))
}

fn engine_parser() -> impl TypedValueParser<Value = EngineKind> {
    let kind_named = |name: String| EngineKind::ALL.into_iter().find(|kind| kind.name() == name).unwrap_or_default();
    PossibleValuesParser::new(EngineKind::ALL.map(EngineKind::name)).map(kind_named)
}

fn technique_parser() -> PossibleValuesParser {
    let values = Technique::ALL.iter().map(|technique| PossibleValue::new(technique.name()).help(technique.summary()));
    let all = PossibleValue::new(ALL_TECHNIQUES).help("Every technique that is not named on its own");
    PossibleValuesParser::new(values.chain([all]))
}

fn parse_cache_size(text: &str) -> Result<usize, String> {
    let unit = text.trim_start_matches(|letter: char| letter.is_ascii_digit());
    let shift = match unit.to_ascii_uppercase().trim_end_matches("IB").trim_end_matches('B') {
        "" => Some(0),
        "K" => Some(10),
        "M" => Some(20),
        "G" => Some(30),
        _ => None,
    };
    let size = shift.and_then(|shift| text[..text.len() - unit.len()].parse::<usize>().ok()?.checked_mul(1 << shift));
    let (least, most) = (Options::CACHE_SIZES.start() >> 20, Options::CACHE_SIZES.end() >> 20);
    size.filter(|size| Options::CACHE_SIZES.contains(size))
        .ok_or_else(|| format!("expected a size from {least}M to {most}M"))
}

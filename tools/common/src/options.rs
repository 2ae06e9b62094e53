//! The options that mean the same in every command.

use std::ffi::OsString;
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use clap::Args;
use clap::builder::{PossibleValue, TypedValueParser};
use plait_frontend::features::Features;
use plait_runtime::assists::{Level, Model, ModelName, UserMsr};
use plait_runtime::disk_cache::DiskCache;
use plait_runtime::dispatcher::{EngineKind, Options};
use plait_runtime::host;
use plait_runtime::linux::{Launch, Resume};
use plait_translator::machine::Machine;
use plait_translator::{Pass, Technique, Techniques, parse_size};

use crate::failure::Failure;
use crate::files::Files;
use crate::machine::{load_machine, machine_file, machine_name};
use crate::values::{number, number_in, one_of};

const ALL_TECHNIQUES: &str = "all";
const HOST_LEVELS: [(&str, Features); 3] =
    [("x86-64-v2", Features::V2), ("x86-64-v3", Features::V3), ("x86-64-v4", Features::V4)];

#[derive(Args)]
#[command(next_help_heading = "Translation")]
pub struct EngineOptions {
    /// What runs the translated code
    #[arg(long, default_value = "jit", ignore_case = true, value_parser = engine_parser())]
    pub engine: EngineKind,
    /// The machine to schedule for: a built-in one, or a file that describes one [default: host]
    #[arg(long, value_name = "NAME|FILE", value_parser = machine_name)]
    pub machine: Option<String>,
    /// What an earlier plait read from a stream that `--machine` named.
    #[arg(long, hide = true)]
    machine_text: Option<String>,
    /// What this one has read from such a stream.
    #[arg(skip)]
    machine_stream: OnceLock<String>,
    /// The guest's CPU, from `plait cpus`, and features to add or remove, as in haswell,-fma [default: x86-64-v3, or the
    /// host's highest level]
    #[arg(long, value_name = "CPU", value_parser = |name: &str| name.parse::<ModelName>())]
    pub cpu: Option<ModelName>,
    /// Lets the JIT use no more of this machine than a level has; what the guest needs beyond it is emulated
    #[arg(long, value_name = "LEVEL", ignore_case = true, value_parser = one_of(HOST_LEVELS.map(|(name, _)| name)))]
    host_cpu: Option<String>,
    /// Gives the guest a virtual MSR for URDMSR, and for UWRMSR with :rw
    #[arg(long, value_name = "INDEX=VALUE[:rw]")]
    pub user_msr: Vec<String>,
    /// Seeds every random choice, such as the strand engine's interleaving
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = number::<u64>)]
    pub seed: u64,
    /// Turns a technique or one of the optimiser's passes on
    #[arg(long, value_name = "NAME", value_delimiter = ',', ignore_case = true, value_parser = technique_parser())]
    pub enable: Vec<String>,
    /// Turns one off, by the same names
    #[arg(long, value_name = "NAME", value_delimiter = ',', ignore_case = true, value_parser = technique_parser(), hide_possible_values = true)]
    pub disable: Vec<String>,
    /// The most translated code to keep, such as 64M; a full cache is emptied [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = parse_cache_size)]
    pub code_cache: Option<usize>,
    /// How often a block runs before the region around it is optimised
    #[arg(long, value_name = "N", default_value_t = Options::DEFAULT_HOT_THRESHOLD, value_parser = number_in(1..=1u32 << 30))]
    pub hot_threshold: u32,
}

impl EngineOptions {
    pub fn resolve(&self) -> Result<Options, Failure> {
        if let Some((_, level)) = HOST_LEVELS.into_iter().find(|(name, _)| self.host_cpu.as_deref() == Some(name)) {
            host::cap(level).map_err(|error| Failure::own(format!("--host-cpu: {error}")))?;
        }
        let machine = self.load_machine()?;
        if let Some(technique) = self.enable.iter().find(|technique| self.disable.contains(technique)) {
            return Err(Failure::own(format!("{technique} is both enabled and disabled")));
        }
        let usual = Techniques::default_for(&machine).map_err(Failure::own)?;
        let is_on = |technique: &Technique| {
            self.choice_for(technique.name()).or(self.choice_for(ALL_TECHNIQUES)).unwrap_or(usual.has(*technique))
        };
        let runs = |pass: &Pass| {
            // `--disable all` leaves code as it came, and `--enable all` has always meant the techniques.
            self.choice_for(pass.name()).unwrap_or(usual.runs(*pass) && self.choice_for(ALL_TECHNIQUES) != Some(false))
        };
        let techniques = Technique::ALL.iter().copied().filter(is_on).collect::<Techniques>();
        let techniques = techniques.with_passes(Pass::ALL.iter().copied().filter(runs));
        let user_msrs =
            self.user_msr.iter().map(|text| parse_user_msr(text).map_err(|error| format!("--user-msr: {error}")));
        let user_msrs = user_msrs.collect::<Result<_, _>>().map_err(Failure::own)?;
        let cpu = self.cpu.clone().unwrap_or_else(|| Level::default().into());
        let model = Model::named(cpu, user_msrs).map_err(Failure::own)?;
        let cache_bytes = self.code_cache.unwrap_or(Options::DEFAULT_CACHE_BYTES);
        Ok(Options {
            techniques,
            seed: self.seed,
            cache_bytes,
            hot_threshold: self.hot_threshold,
            ..Options::new(self.engine, machine, model)
        })
    }

    fn load_machine(&self) -> Result<Machine, Failure> {
        if let Some(text) = self.machine_text() {
            return Machine::parse(text).map_err(Failure::own);
        }
        let (machine, text) = load_machine(self.machine.as_deref().unwrap_or("host"))?;
        if let Some(text) = text {
            self.machine_stream.get_or_init(|| text);
        }
        Ok(machine)
    }

    fn machine_text(&self) -> Option<&String> {
        self.machine_text.as_ref().or(self.machine_stream.get())
    }

    /// The files that these options read.
    pub fn files(&self) -> Files {
        self.machine.as_deref().and_then(machine_file).into_iter().fold(Files::default(), Files::reading)
    }

    /// Whether the name was enabled or disabled, if it was either.
    fn choice_for(&self, name: &str) -> Option<bool> {
        let is_in = |names: &[String]| names.iter().any(|given| given == name);
        (is_in(&self.enable) || is_in(&self.disable)).then(|| is_in(&self.enable))
    }

    /// The same options as arguments, which hold in any directory. They must have been resolved.
    pub fn to_args(&self) -> Vec<OsString> {
        let mut args = vec![option("engine", self.engine.name()), option("seed", self.seed.to_string())];
        args.push(option("hot-threshold", self.hot_threshold.to_string()));
        args.extend(self.code_cache.map(|bytes| option("code-cache", bytes.to_string())));
        args.extend(match (self.machine_text(), &self.machine) {
            (Some(text), _) => Some(option("machine-text", text)),
            (None, Some(name)) => {
                let file = machine_file(name).and_then(|path| std::path::absolute(path).ok());
                Some(option("machine", file.unwrap_or_else(|| name.into())))
            }
            (None, None) => None,
        });
        args.extend(self.cpu.as_ref().map(|cpu| option("cpu", cpu.to_string())));
        args.extend(self.host_cpu.iter().map(|level| option("host-cpu", level)));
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
    /// Neither reads nor writes the cache of translations on disk, which `run`, `profile` and `diff` use
    #[arg(long = DiskCache::NONE_OPTION)]
    no_disk_cache: bool,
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
        let options = engine.resolve()?;
        let mut relaunch = engine.to_args();
        relaunch.extend(sysroot.iter().map(|path| option("sysroot", path)));
        relaunch.extend(self.no_disk_cache.then(|| format!("--{}", DiskCache::NONE_OPTION).into()));
        let resume = self.resume_descriptor.zip(self.resume_name.clone());
        Ok(Launch {
            args: self.command.clone(),
            resume: resume.map(|(descriptor, name)| Resume { descriptor, name }),
            sysroot,
            engine: options,
            deterministic: false,
            relaunch,
        })
    }

    pub fn allows_disk_cache(&self) -> bool {
        !self.no_disk_cache
    }

    /// Whether this plait was started by a guest's `execve`.
    pub(crate) fn is_resumed(&self) -> bool {
        self.resume_descriptor.is_some()
    }

    /// The files that a launch with these options reads.
    pub fn files(&self, launch: &Launch, engine: &EngineOptions) -> Result<Files, Failure> {
        if self.is_resumed() {
            return Ok(Files::resumed());
        }
        Ok(launch.program_files()?.into_iter().fold(engine.files().with_guests_input(), Files::reading))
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
    one_of(EngineKind::ALL.map(EngineKind::name)).map(kind_named)
}

fn technique_parser() -> impl TypedValueParser<Value = String> {
    let values = Technique::ALL.iter().map(|technique| PossibleValue::new(technique.name()).help(technique.summary()));
    let all = PossibleValue::new(ALL_TECHNIQUES)
        .help("Every technique that is not named on its own, and for --disable every pass");
    let passes = Pass::ALL.iter().map(|pass| PossibleValue::new(pass.name()).help(pass.summary()));
    one_of(values.chain(passes).chain([all]))
}

fn parse_user_msr(text: &str) -> Result<UserMsr, String> {
    let text = text.to_ascii_lowercase();
    let (setting, rights) = text.split_at(text.find(':').unwrap_or(text.len()));
    let in_decimal = |word: &str| number::<u64>(word).map_or(word.to_owned(), |number| number.to_string());
    (setting.split('=').map(in_decimal).collect::<Vec<_>>().join("=") + rights).parse()
}

fn parse_cache_size(text: &str) -> Result<usize, String> {
    let size = parse_size(text).map(|size| size as usize);
    let (least, most) = (Options::CACHE_SIZES.start() >> 20, Options::CACHE_SIZES.end() >> 20);
    size.filter(|size| Options::CACHE_SIZES.contains(size))
        .ok_or_else(|| format!("expected a size from {least}M to {most}M"))
}

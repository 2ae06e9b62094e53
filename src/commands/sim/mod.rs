//! `plait sim`: times a program, or a trace of one, on modelled cores.

mod export;
mod output;

use std::ffi::OsString;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use clap::builder::{PossibleValue, TypedValueParser};
use export::ExportOptions;
use output::OutputOptions;
use plait_runtime::dispatcher::EngineKind;
use plait_runtime::linux::{Launch, Tools};
use plait_sim::{CoreKind, Findings, Plan, Replay, Request, Session};
use plait_tool::Spool;
use plait_translator::machine::Machine;

use super::Failure;
use super::counted::{Counted, Finished, check_names};
use plait_tool::command_line::{
    EngineOptions, GuestOptions, STDERR, STDOUT, load_machine, number, one_of, open_input, option, print,
};

/// Translating costs the modelled machine nothing, so it is done sooner than on the JIT.
const HOT_THRESHOLD: &str = "200";

const EXAMPLES: &str = "Examples:
  plait sim -- gzip -k notes.txt
  plait sim --core strands -o cycles.html -- gzip -k notes.txt
  plait sim --core in-order,multipass,out-of-order --skip 100M --limit 20M -- lua5.4 job.lua
  plait sim --only-in deflate --warm-up 5M --limit 1M --timeline deflate.kanata -- ./zpipe
  plait sim --sweep l2.size=256K,1M --sweep system.processors=1,2 -o sweep.csv -- xz -T2 -k notes.txt
  plait sim --bbv sort.bb --interval 10M -- sort big.txt
  plait sim --trace run.trace -- sort big.txt
  plait sim --replay run.trace --set l2.size=1M --set branch.predictor=counter-btb";

/// Says how many cycles a program takes on a modelled machine, and where they go
#[derive(Args)]
#[command(after_help = EXAMPLES, mut_args = adapt)]
pub struct Sim {
    /// The core to time it on. Several give a side-by-side table, on one machine [default: in-order]
    #[arg(long = "core", value_name = "CORE", value_delimiter = ',', ignore_case = true, value_parser = core_parser())]
    cores: Vec<CoreKind>,
    /// Changes a part of the machine, such as l2.size=1M
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = parse_setting)]
    settings: Vec<(String, String)>,
    /// Times the run under each of these values, such as l2.size=256K,1M; several give every combination
    #[arg(long, value_name = "KEY=A,B,C", value_parser = parse_sweep)]
    sweep: Vec<(String, Vec<String>)>,
    /// Lists the keys of --set, with the machine's values
    #[arg(long, conflicts_with_all = ["command", "replay"])]
    keys: bool,
    /// Runs the first N instructions on the JIT, unmeasured; N may end in K, M or G
    #[arg(long, value_name = "N", default_value = "0", value_parser = number::<u64>)]
    skip: u64,
    /// Times N instructions after those, to fill the caches and predictors, and leaves them out of the figures
    #[arg(long, value_name = "N", default_value = "0", value_parser = number::<u64>)]
    warm_up: u64,
    /// Counts only FUNCTION and whatever it calls; it may have * and ?, and may be repeated
    #[arg(long, value_name = "FUNCTION", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    only_in: Vec<String>,
    /// Also counts the threads that FUNCTION starts
    #[arg(long, requires = "only_in")]
    with_threads: bool,
    /// Reports after N instructions, and runs the rest on the JIT
    #[arg(long, value_name = "N", value_parser = super::instruction_limit)]
    limit: Option<u64>,
    /// Ends the program at the limit, with status 0
    #[arg(long, requires = "limit")]
    exit_at_limit: bool,
    /// Records what is measured in FILE
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Times a recorded trace, in place of running a program
    #[arg(long, value_name = "FILE", conflicts_with_all = ["command", "trace", "skip", "limit", "only_in", "enable", "disable", "cpu"])]
    replay: Option<PathBuf>,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    export: ExportOptions,
    #[command(flatten)]
    counted: Counted,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    engine: EngineOptions,
}

/// Where this command differs from the others that share its options.
fn adapt(arg: clap::Arg) -> clap::Arg {
    match arg.get_id().as_str() {
        "command" => arg.required(false).required_unless_present_any(["replay", "keys"]),
        "engine" => arg.default_value(EngineKind::Epic.name()).hide(true),
        "machine" => arg.help("The machine: a built-in one, or a file that describes one [default: the core's own]"),
        "hot_threshold" => arg.default_value(HOT_THRESHOLD),
        _ => arg,
    }
}

impl Sim {
    pub fn execute(mut self) -> Result<i32, Failure> {
        if self.engine.engine != EngineKind::Epic {
            return Err(Failure::own("sim always runs the program on the epic engine; --core says what times it"));
        }
        if let Some(path) = self.replay.take() {
            return self.replay(&path).map(|()| 0);
        }
        if self.export.is_wanted() {
            return self.run_export();
        }
        if self.cores.is_empty() {
            self.cores.push(CoreKind::ALL[0]);
        }
        self.engine.machine.get_or_insert_with(|| CoreKind::machine_for(&self.cores).into());
        let mut launch = self.guest.launch_as("sim", &self.engine)?;
        let machine = &mut launch.engine.machine;
        self.settings.iter().try_for_each(|(key, value)| machine.set(key, value)).map_err(Failure::own)?;
        machine.parts.check().map_err(Failure::own)?;
        if self.keys {
            self.engine.files().output(STDOUT)?;
            print(STDOUT, &list_keys(machine));
            return Ok(0);
        }

        let plan = self.plan()?;
        plan.check(machine).map_err(Failure::own)?;
        let mut files = self.guest.files(&launch, &self.engine)?;
        let output = self.output.open(&mut files, STDERR)?;
        let trace = self.trace.as_deref().map(|path| files.output_of_guest(path)).transpose()?;
        let trace = trace.map(|file| file.path().to_owned());
        let engine = launch.engine.clone();
        let unmeasured_relaunch = without_the_model(&launch.relaunch);
        launch.relaunch.extend(self.to_args(trace.as_deref(), &plan));

        let make_tools = |launch: &mut Launch, spool: Spool| {
            let cores = self.cores.clone();
            let figures = spool.path().join("simulation");
            let Sim { skip, limit, exit_at_limit: exits_at_limit, .. } = self;
            let request = Request { cores, skip, limit, exits_at_limit, trace, figures, unmeasured_relaunch };
            let session = Session::with_plan(launch, request, plan.clone())
                .map_err(|error| Failure::own(format!("cannot begin: {error}")))?;
            Ok(Tools::driven_by(Arc::new(session)))
        };
        self.counted.run_tools(launch, make_tools, |Finished { parts, .. }| {
            let findings = Findings::of_run(&parts.finished[0], &engine, &self.cores, &plan)
                .map_err(|error| Failure::own(format!("the figures are damaged: {error}")))?;
            check_names(&findings.unmatched, &self.only_in)?;
            output.write(&findings, &plan);
            Ok(())
        })
    }

    fn plan(&self) -> Result<Plan, Failure> {
        let mut plan = Plan::default();
        plan.warm_up = self.warm_up;
        plan.only_in.clone_from(&self.only_in);
        plan.with_threads = self.with_threads;
        plan.sweep.clone_from(&self.sweep);
        self.output.ask(&mut plan)?;
        Ok(plan)
    }

    /// The options that choose which instructions count.
    fn window_args(&self) -> Vec<OsString> {
        let mut args = vec![option("skip", self.skip.to_string())];
        args.extend(self.limit.map(|limit| option("limit", limit.to_string())));
        args.extend(self.exit_at_limit.then(|| "--exit-at-limit".into()));
        args
    }

    /// The options that the plait which runs the guest's next program needs.
    fn to_args(&self, trace: Option<&Path>, plan: &Plan) -> Vec<OsString> {
        let mut args = [self.window_args(), OutputOptions::to_args(plan)].concat();
        args.push(option("warm-up", self.warm_up.to_string()));
        args.extend(self.only_in.iter().map(|name| option("only-in", name)));
        args.extend(self.with_threads.then(|| "--with-threads".into()));
        args.extend(self.sweep.iter().map(|(key, values)| option("sweep", format!("{key}={}", values.join(",")))));
        args.extend(self.cores.iter().map(|core| option("core", core.name)));
        args.extend(self.settings.iter().map(|(key, value)| option("set", format!("{key}={value}"))));
        args.extend(trace.map(|path| option("trace", path)));
        args
    }

    fn replay(&self, path: &Path) -> Result<(), Failure> {
        let unusable = |error: &dyn std::error::Error| Failure::own(format!("cannot replay {path:?}: {error}"));
        let plan = self.plan()?;
        let output = self.output.open(&mut self.engine.files().reading(path), STDOUT)?;
        let file = open_input(path).map_err(|error| unusable(&error))?;
        let mut replay = Replay::open(BufReader::new(file)).map_err(|error| unusable(&error))?;
        let machine = self.engine.machine.as_deref().map(load_machine).transpose()?.map(|(machine, _)| machine);
        replay.refit(machine.as_ref(), &self.settings).map_err(Failure::own)?;
        if !self.cores.is_empty() {
            replay.cores.clone_from(&self.cores);
        }
        replay.follow(plan.clone()).map_err(Failure::own)?;
        output.write(&replay.findings().map_err(|error| unusable(&error))?, &plan);
        Ok(())
    }
}

/// Turns the arguments of `plait sim` into those of `plait run` on the JIT.
fn without_the_model(relaunch: &[OsString]) -> Vec<OsString> {
    let options = ["--engine=", "--machine=", "--machine-text=", "--enable=", "--disable=", "--hot-threshold="];
    let is_of_the_model = |arg: &OsString| options.iter().any(|it| arg.as_encoded_bytes().starts_with(it.as_bytes()));
    ["run".into()].into_iter().chain(relaunch[1..].iter().filter(|arg| !is_of_the_model(arg)).cloned()).collect()
}

fn list_keys(machine: &Machine) -> String {
    let settings = machine.settings();
    settings.iter().map(|setting| format!("{:<26}{:>17}  {}\n", setting.key, setting.value, setting.summary)).collect()
}

fn core_parser() -> impl TypedValueParser<Value = CoreKind> {
    let values = CoreKind::ALL.iter().map(|kind| PossibleValue::new(kind.name).help(kind.summary));
    one_of(values).try_map(|name| CoreKind::named(&name).ok_or("no such core"))
}

fn parse_setting(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE; plait sim --keys lists the keys")?;
    Ok((key.trim().to_owned(), value.trim().to_owned()))
}

fn parse_sweep(text: &str) -> Result<(String, Vec<String>), &'static str> {
    let (key, values) = text.split_once('=').ok_or("expected KEY=A,B,C; plait sim --keys lists the keys")?;
    Ok((key.trim().to_owned(), values.split(',').map(|value| value.trim().to_owned()).collect()))
}

//! Runs `plait sim`, on all the host's processors at once, and keeps the reports.

use std::collections::HashMap;
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Mutex;
use std::{fs, io, thread};

use plait_benches::measure::Runner;
use plait_benches::workloads::Workload;
use serde_json::Value;

use crate::experiments::Configuration;

/// The guest's environment lies on its stack, and so bears on its addresses.
const BARE_ENVIRONMENT: [&str; 6] =
    ["env", "-i", "LC_ALL=C", "PYTHONHASHSEED=0", "PERL_HASH_SEED=0", "LD_PRELOAD=./fixed_time.so"];

/// The part of a run that is simulated, as the options of those names take it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Window {
    pub skip: String,
    pub warm_up: String,
    pub limit: String,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Run {
    configuration: Configuration,
    window: Window,
    command: Vec<String>,
}

pub struct Runs {
    pub plait: String,
    pub directory: PathBuf,
    reports: HashMap<Run, Value>,
}

/// A number in a report.
pub fn figure(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

/// For all its processors together, if it has several.
pub fn ipc(report: &Value) -> f64 {
    figure(&report["instructions"]) / figure(report.get("elapsed_cycles").unwrap_or(&report["cycles"]))
}

impl Runs {
    pub fn new(plait: String, directory: PathBuf) -> Runs {
        Runs { plait, directory, reports: HashMap::new() }
    }

    pub fn describe(&self, configuration: &Configuration, window: Window, program: &Workload) -> io::Result<Run> {
        Ok(Run { configuration: configuration.clone(), window, command: program.command(&self.directory)? })
    }

    /// One for each run. Those that have been made before are not made again.
    pub fn reports(&mut self, runs: &[Run]) -> io::Result<Vec<Value>> {
        self.make(runs)?;
        let ended_early = |run: &Run| io::Error::other(format!("{} ended before the limit", run.command.join(" ")));
        runs.iter().map(|run| self.whole_report(run).ok_or_else(|| ended_early(run))).collect()
    }

    /// The same, without those that ended before their limits.
    pub fn whole_reports(&mut self, runs: &[Run]) -> io::Result<Vec<Value>> {
        self.make(runs)?;
        Ok(runs.iter().filter_map(|run| self.whole_report(run)).collect())
    }

    fn whole_report(&self, run: &Run) -> Option<Value> {
        self.reports.get(run).filter(|report| report["reached_limit"] == true).cloned()
    }

    fn make(&mut self, runs: &[Run]) -> io::Result<()> {
        let waiting = Mutex::new(runs.iter().filter(|run| !self.reports.contains_key(run)));
        let next = || waiting.lock().ok()?.next();
        let work = |worker| -> io::Result<Vec<(Run, Value)>> {
            std::iter::from_fn(next).map(|run| Ok((run.clone(), self.simulate(run, worker)?))).collect()
        };
        let made = thread::scope(|scope| {
            let workers = 0..thread::available_parallelism().map_or(1, NonZero::get);
            let workers: Vec<_> = workers.map(|worker| scope.spawn(move || work(worker))).collect();
            workers.into_iter().map(|worker| worker.join().expect("no worker panics")).collect::<io::Result<Vec<_>>>()
        })?;
        self.reports.extend(made.into_iter().flatten());
        Ok(())
    }

    fn simulate(&self, Run { configuration, window, command }: &Run, worker: usize) -> io::Result<Value> {
        let output = format!("report-{worker:03}.json");
        let mut words = BARE_ENVIRONMENT.to_vec();
        words.extend([&self.plait, "sim", "--machine", configuration.machine, "--core", configuration.core]);
        words.extend(configuration.options.iter().map(String::as_str));
        words.extend(["--skip", &window.skip, "--warm-up", &window.warm_up, "--limit", &window.limit]);
        words.extend(["--exit-at-limit", "-o", &output, "--"]);
        Runner::new("plait", &words).run(command, &self.directory)?;

        let mut report: Value = serde_json::from_slice(&fs::read(self.directory.join(output))?)?;
        // Every report is kept, and these are most of each.
        for key in ["functions", "regions"] {
            report[key].take();
        }
        Ok(report)
    }
}

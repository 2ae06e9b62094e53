//! Times whole programs natively, under plait and under its peers, and prints the tables of `docs/performance.md`.

mod profiler;
mod schedules;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use plait_benches::measure::{RunResult, Runner};
use plait_benches::workloads::{self, Workload};
use plait_benches::{row, title_row};
use plait_frontend::features::Features;
use plait_translator::{Pass, Technique};

/// Those that are timed for a wide machine, and with each technique.
const SCHEDULED: [&str; 5] = ["gzip", "bzip2", "lua", "sqlite", "matmul"];

#[derive(Parser)]
#[command(about = "Compare plait with native execution, QEMU and Valgrind")]
struct Arguments {
    /// Only these, separated by commas: workloads, or passes, wide, techniques, profile, profiled-build, only-in, cache-sim, diff, coverage, memory, threads, epic and schedules
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// How many times to run each; the best time counts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Leave out QEMU and Valgrind
    #[arg(long)]
    alone: bool,
}

impl Arguments {
    fn available(&self, peers: impl IntoIterator<Item = Runner>) -> Vec<Runner> {
        if self.alone {
            return Vec::new();
        }
        let (peers, missing): (Vec<_>, Vec<_>) = peers.into_iter().partition(Runner::is_installed);
        for peer in missing {
            eprintln!("compare: {} is not installed, and is left out", peer.name);
        }
        peers
    }
}

struct Comparison {
    arguments: Arguments,
    plait: Runner,
    /// plait with a warm cache and with an empty one, then the peers that are installed.
    runners: Vec<Runner>,
    directory: PathBuf,
}

fn main() -> ExitCode {
    match Comparison::prepare(Arguments::parse()).and_then(|comparison| comparison.print()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("compare: {error}");
            ExitCode::FAILURE
        }
    }
}

impl Comparison {
    fn prepare(arguments: Arguments) -> io::Result<Comparison> {
        let binary = plait_benches::build_plait()?;
        let directory = plait_benches::inputs("compare")?;
        let plait = Runner::new("plait", &[&binary.to_string_lossy(), "run", "--"]);
        let peers =
            [Runner::new("QEMU", &["qemu-x86_64"]), Runner::new("Valgrind", &["valgrind", "-q", "--tool=none"])];
        let ours = [plait.clone().warm().named("Warm"), plait.clone().named("Cold")];
        let runners = ours.into_iter().chain(arguments.available(peers)).collect();
        Ok(Comparison { arguments, runners, plait, directory })
    }

    fn print(&self) -> io::Result<()> {
        self.table("Program", self.wanted(workloads::LONG), &self.runners)?;
        self.table("Start-up", self.wanted(workloads::SHORT), &self.runners)?;
        self.jobs()?;
        self.table("Loop", self.wanted(workloads::LOOPS), &self.runners)?;
        self.table("Debug build", self.wanted(workloads::UNOPTIMISED), &self.runners)?;
        self.avx512()?;
        self.passes()?;
        self.scheduled()?;
        self.profiler()?;
        self.selection()?;
        self.simulation()?;
        self.lockstep()?;
        self.coverage()?;
        self.memory()?;
        self.threads()?;
        self.interpreter()?;
        self.schedules()
    }

    fn is_wanted(&self, name: &str) -> bool {
        self.arguments.only.is_empty() || self.arguments.only.iter().any(|wanted| wanted == name)
    }

    /// The native run and each runner's, taken in turn so that the machine's noise falls on all alike.
    fn best(&self, workload: &Workload, runners: &[Runner]) -> io::Result<Vec<RunResult>> {
        let native = Runner::new("native", &[]);
        let command = workload.command(&self.directory)?;
        let round = || -> io::Result<Vec<RunResult>> {
            [&native].into_iter().chain(runners).map(|runner| runner.run(&command, &self.directory)).collect()
        };
        runners.iter().try_for_each(|runner| runner.warm_up(&command, &self.directory))?;
        let mut best = round()?;
        for _ in 1..self.arguments.runs {
            let again = round()?;
            for (best, run) in best.iter_mut().zip(again) {
                best.seconds = best.seconds.min(run.seconds);
            }
        }
        match best.iter().position(|run| run.output != best[0].output) {
            Some(wrong) => {
                Err(io::Error::other(format!("{} gives other output under {}", workload.name, runners[wrong - 1].name)))
            }
            None => Ok(best),
        }
    }

    fn wanted<'a>(&self, workloads: &'a [Workload]) -> Vec<&'a Workload> {
        workloads.iter().filter(|workload| self.is_wanted(workload.name)).collect()
    }

    fn table(&self, title: &str, wanted: Vec<&Workload>, runners: &[Runner]) -> io::Result<()> {
        if wanted.is_empty() {
            return Ok(());
        }
        let names = runners.iter().map(|runner| runner.name);
        title_row([title, "Native ms"].into_iter().chain(names));
        let mut logarithms = vec![0.0; runners.len()];
        for workload in &wanted {
            let runs = self.best(workload, runners)?;
            let ratios: Vec<f64> = runs[1..].iter().map(|run| run.seconds / runs[0].seconds).collect();
            for (sum, ratio) in logarithms.iter_mut().zip(&ratios) {
                *sum += ratio.ln();
            }
            let label = [workload.name.to_owned(), format!("{:.1}", runs[0].seconds * 1e3)];
            row(label.into_iter().chain(ratios.iter().map(|ratio| format!("{ratio:.2}"))));
        }
        let means = logarithms.iter().map(|sum| format!("**{:.2}**", (sum / wanted.len() as f64).exp()));
        row(["**Geometric mean**".to_owned(), String::new()].into_iter().chain(means));
        println!();
        Ok(())
    }

    /// QEMU leaves children native, and so does Valgrind unless it is told not to.
    fn jobs(&self) -> io::Result<()> {
        let uncached = self.plait.with_words(&["run", "--no-disk-cache", "--"]).named("No cache");
        self.table("Job", self.wanted(workloads::JOBS), &[&self.runners[..2], &[uncached]].concat())
    }

    /// Neither peer has AVX-512.
    fn avx512(&self) -> io::Result<()> {
        let wanted = self.wanted(workloads::AVX512);
        if !wanted.is_empty() && !plait_runtime::host::detected().includes(Features::V4) {
            eprintln!("compare: this CPU lacks AVX-512, so the kernels that use it are left out");
            return Ok(());
        }
        let hosted = self.plait.with_words(&["run", "--cpu=x86-64-v4", "--"]).named("Hosted");
        let emulated = self.plait.with_words(&["run", "--cpu=x86-64-v4", "--host-cpu=x86-64-v3", "--"]);
        self.table("AVX-512", wanted, &[hosted, emulated.named("On x86-64-v3")])
    }

    fn passes(&self) -> io::Result<()> {
        if !self.is_wanted("passes") {
            return Ok(());
        }
        let without = |name| self.plait.with_words(&["run", "--disable", name, "--"]).named(name);
        let names = Pass::ALL.iter().map(|pass| pass.name()).chain(["all"]);
        let runners: Vec<_> = [self.plait.clone().named("none")].into_iter().chain(names.map(without)).collect();
        self.table("Turned off", workloads::UNOPTIMISED.iter().collect(), &runners)
    }

    fn scheduled(&self) -> io::Result<()> {
        let workloads = || workloads::LONG.iter().filter(|workload| SCHEDULED.contains(&workload.name)).collect();
        let with = |option, name| self.plait.with_words(&["run", option, name, "--"]).named(name);
        if self.is_wanted("wide") {
            self.table("Machine", workloads(), &["host", "itanium2"].map(|name| with("--machine", name)))?;
        }
        if self.is_wanted("techniques") {
            let each = Technique::ALL.iter().map(|technique| with("--enable", technique.name()));
            let runners: Vec<_> = [self.plait.clone().named("none")].into_iter().chain(each).collect();
            self.table("Turned on", workloads(), &runners)?;
        }
        Ok(())
    }

    /// Any verdict but agreement gives another exit status, and so is an error.
    fn lockstep(&self) -> io::Result<()> {
        if !self.is_wanted("diff") {
            return Ok(());
        }
        let cold = self.plait.with_words(&["diff", "-o", "verdict.txt", "--"]).named("Cold");
        self.table("Compared", workloads::LONG.iter().collect(), &[cold.clone().warm().named("Warm"), cold.clone()])?;
        self.table("Compared", workloads::JOBS.iter().collect(), &[cold])
    }

    fn coverage(&self) -> io::Result<()> {
        if !self.is_wanted("coverage") {
            return Ok(());
        }
        let tool = plait_benches::build_example("coverage")?;
        let coverage = Runner::new("coverage", &[&tool.to_string_lossy(), "-o", "coverage.drcov", "--"]);
        self.table("Covered", workloads::LONG.iter().collect(), &[self.plait.clone(), coverage])
    }

    fn memory(&self) -> io::Result<()> {
        let wanted = |workload: &&Workload| self.is_wanted("memory") && ["gzip", "cc1"].contains(&workload.name);
        for workload in workloads::LONG.iter().filter(wanted) {
            let command = workload.command(&self.directory)?;
            let native = Runner::new("native", &[]).peak_megabytes(&command, &self.directory)?;
            let cold = self.plait.peak_megabytes(&command, &self.directory)? - native;
            let warm = self.plait.clone().warm().peak_megabytes(&command, &self.directory)? - native;
            let name = workload.name;
            println!("{name} peaks at {native:.0} MB natively. plait adds {cold:.0} MB cold, and {warm:.0} MB warm.");
        }
        Ok(())
    }

    fn threads(&self) -> io::Result<()> {
        if self.is_wanted("threads") {
            let plait = std::slice::from_ref(&self.plait);
            let (one, two) = (self.best(&workloads::ONE_THREAD, plait)?, self.best(&workloads::TWO_THREADS, plait)?);
            let [native, plait] = [0, 1].map(|runner| one[runner].seconds / two[runner].seconds);
            println!("Two threads are {plait:.2} times as fast as one under plait, and {native:.2} times natively.");
        }
        Ok(())
    }

    fn interpreter(&self) -> io::Result<()> {
        if self.is_wanted("epic") {
            let command = workloads::INTERPRETED.command(&self.directory)?;
            let instructions = self.plait.count_instructions(&command, &self.directory)?;
            let epic = self.plait.with_words(&["run", "--engine", "epic", "--"]);
            let rate = instructions as f64 / self.best(&workloads::INTERPRETED, &[epic])?[1].seconds / 1e6;
            println!("`--engine epic` runs gzip at {rate:.0} million guest instructions per second.");
        }
        Ok(())
    }
}

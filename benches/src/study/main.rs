//! Turns each technique and core on and off under `plait sim`, and makes the tables and charts of `docs/simulation.md`.

mod chart;
mod experiments;
mod scheduler_chart;
mod schedulers;
mod svg;

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{fs, io};

use clap::Parser;
use experiments::{Configuration, Experiment};
use plait_benches::measure::Runner;
use plait_benches::row;
use plait_benches::workloads::{self, Workload};
use serde_json::Value;

/// The guest's environment lies on its stack, and so bears on its addresses.
const BARE_ENVIRONMENT: [&str; 5] = ["env", "-i", "LC_ALL=C", "PYTHONHASHSEED=0", "PERL_HASH_SEED=0"];

#[derive(Parser)]
#[command(about = "Measure what each technique and core gains on the cycle models")]
struct Arguments {
    /// The workloads, separated by commas
    #[arg(long, value_delimiter = ',', default_value = "gzip,bzip2,xz,sort,lua,python,sqlite,matmul")]
    only: Vec<String>,
    /// How many instructions of each to pass over
    #[arg(long, default_value = "200M")]
    skip: String,
    /// How many to measure after that
    #[arg(long, default_value = "10M")]
    limit: String,
    /// Also draws the chart, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Also draws speed against the size of the scheduler, as SVG
    #[arg(long, value_name = "FILE")]
    scheduler_chart: Option<PathBuf>,
    /// A plait to use, in place of building one
    #[arg(long, value_name = "FILE")]
    plait: Option<PathBuf>,
}

struct ExperimentResult {
    name: String,
    /// One for each program: the cycles without, over the cycles with.
    speed_ups: Vec<f64>,
    published: Option<f64>,
}

impl ExperimentResult {
    fn mean(&self) -> f64 {
        geometric_mean(&self.speed_ups)
    }
}

fn geometric_mean(figures: &[f64]) -> f64 {
    (figures.iter().map(|figure| figure.ln()).sum::<f64>() / figures.len() as f64).exp()
}

struct Section {
    title: &'static str,
    results: Vec<ExperimentResult>,
}

struct Study {
    arguments: Arguments,
    plait: String,
    directory: PathBuf,
    programs: Vec<&'static Workload>,
    /// For each configuration that has been run, the report of each program.
    known: HashMap<Configuration, Vec<Value>>,
}

fn main() -> ExitCode {
    match Study::prepare(Arguments::parse()).and_then(Study::print) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("study: {error}");
            ExitCode::FAILURE
        }
    }
}

impl Study {
    fn prepare(arguments: Arguments) -> io::Result<Study> {
        let find = |name: &String| {
            let found = workloads::LONG.iter().find(|workload| workload.name == name);
            let names = || workloads::LONG.iter().map(|workload| workload.name).collect::<Vec<_>>().join(", ");
            found.ok_or_else(|| io::Error::other(format!("no workload is named {name:?}; there are {}", names())))
        };
        let programs = arguments.only.iter().map(find).collect::<io::Result<_>>()?;
        let plait = arguments.plait.as_ref().map_or_else(plait_benches::build_plait, fs::canonicalize)?;
        let plait = plait.to_string_lossy().into_owned();
        let directory = plait_benches::inputs("study")?;
        Ok(Study { arguments, plait, directory, programs, known: HashMap::new() })
    }

    fn print(mut self) -> io::Result<()> {
        let heading =
            [&[""], &self.programs.iter().map(|it| it.name).collect::<Vec<_>>()[..], &["Mean", "Published"]].concat();
        row(heading.iter().map(|&title| title.to_owned()));
        row(heading.iter().map(|_| "---".to_owned()));
        let rates = self.ipcs(&experiments::baseline())?.into_iter().map(|ipc| format!("{ipc:.2}"));
        row(["IPC of in-order itanium2".to_owned()].into_iter().chain(rates).chain([String::new(), String::new()]));

        let mut sections = Vec::new();
        for (title, experiments) in [
            ("Techniques", experiments::techniques()),
            ("Cores, against in-order", experiments::cores()),
            ("Branches, against simple-btb", experiments::predictors()),
        ] {
            row([format!("**{title}**")]);
            let results = experiments.into_iter().map(|experiment| self.run_experiment(experiment));
            sections.push(Section { title, results: results.collect::<io::Result<_>>()? });
        }
        if let Some(path) = &self.arguments.chart {
            fs::write(path, chart::draw(&sections))?;
        }

        let curves = schedulers::measure(&mut self)?;
        println!();
        schedulers::print(&curves);
        if let Some(path) = &self.arguments.scheduler_chart {
            fs::write(path, scheduler_chart::draw(&curves))?;
        }
        Ok(())
    }

    /// Also prints its row.
    fn run_experiment(&mut self, Experiment { name, off, on, published }: Experiment) -> io::Result<ExperimentResult> {
        let result = ExperimentResult { name, speed_ups: self.speed_ups(&off, &on)?, published };
        let figures = result.speed_ups.iter().map(|speed_up| format!("{speed_up:.2}"));
        let summary = [format!("**{:.2}**", result.mean()), published.map(|it| format!("{it:.2}")).unwrap_or_default()];
        row([result.name.clone()].into_iter().chain(figures).chain(summary));
        Ok(result)
    }

    fn speed_ups(&mut self, off: &Configuration, on: &Configuration) -> io::Result<Vec<f64>> {
        Ok(self.ipcs(off)?.into_iter().zip(self.ipcs(on)?).map(|(off, on)| on / off).collect())
    }

    fn ipcs(&mut self, configuration: &Configuration) -> io::Result<Vec<f64>> {
        Ok(self.reports(configuration)?.iter().map(|report| report["ipc"].as_f64().unwrap_or(f64::NAN)).collect())
    }

    fn reports(&mut self, configuration: &Configuration) -> io::Result<&[Value]> {
        if !self.known.contains_key(configuration) {
            let reports = self.programs.iter().map(|program| self.report(configuration, program));
            self.known.insert(configuration.clone(), reports.collect::<io::Result<_>>()?);
        }
        Ok(&self.known[configuration])
    }

    fn report(&self, configuration: &Configuration, program: &Workload) -> io::Result<Value> {
        let Arguments { skip, limit, .. } = &self.arguments;
        let mut words = BARE_ENVIRONMENT.to_vec();
        words.extend([&self.plait, "sim", "--machine", configuration.machine, "--core", configuration.core]);
        words.extend(configuration.options.iter().map(String::as_str));
        words.extend(["--skip", skip, "--limit", limit, "--exit-at-limit", "-o", "report.json", "--"]);
        Runner::new("plait", &words).run(&program.command(&self.directory)?, &self.directory)?;

        let mut report: Value = serde_json::from_slice(&fs::read(self.directory.join("report.json"))?)?;
        if report["reached_limit"] != true {
            return Err(io::Error::other(format!("{} ended before the limit", program.name)));
        }
        // Every report is kept, and these are most of each.
        for key in ["functions", "regions"] {
            report[key].take();
        }
        Ok(report)
    }
}

//! Turns each technique and core on and off under `plait sim`, and makes the tables and charts of `docs/study.md`.

mod chart;
mod counts;
mod experiments;
mod hardware;
mod multiprocessors;
mod runs;
mod scheduler_chart;
mod schedulers;
mod svg;

use std::path::PathBuf;
use std::process::ExitCode;
use std::{fs, io};

use clap::{Parser, ValueEnum};
use experiments::{Configuration, Experiment};
use plait_benches::workloads::{self, Workload};
use plait_benches::{row, title_row};
use runs::{Run, Runs, Window, ipc};
use serde_json::Value;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Table {
    SpeedUps,
    Counts,
    Translations,
    Schedulers,
    Multiprocessors,
    Hardware,
}

#[derive(Parser)]
#[command(about = "Measure what each technique and core gains on the cycle models")]
struct Arguments {
    /// The workloads, separated by commas
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "gzip,bzip2,xz,sort,lua,python,sqlite,matmul,chunker,extended,network,copy"
    )]
    only: Vec<String>,
    /// How many instructions of each to pass over
    #[arg(long, default_value = "200M")]
    skip: String,
    /// How many to simulate after that, before measuring
    #[arg(long, default_value = "20M")]
    warm_up: String,
    /// How many to measure
    #[arg(long, default_value = "10M")]
    limit: String,
    /// The tables to make, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    tables: Vec<Table>,
    /// The machine that describes the host, built in or as an absolute path
    #[arg(long, default_value = "zen5")]
    hardware: String,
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
    /// One for each program that is no kernel: the cycles without, over the cycles with.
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
    runs: Runs,
    programs: Vec<&'static Workload>,
}

/// Starts a table.
fn heading(titles: &[&str]) {
    println!();
    title_row(titles.iter().copied());
}

fn cell(figure: Option<f64>) -> String {
    figure.map(|figure| format!("{figure:.2}")).unwrap_or_default()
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
        let all = || workloads::LONG.iter().chain(workloads::SIMULATED);
        let find = |name: &String| {
            let names = || all().map(|workload| workload.name).collect::<Vec<_>>().join(", ");
            let found = all().find(|workload| workload.name == name);
            found.ok_or_else(|| io::Error::other(format!("no workload is named {name:?}; there are {}", names())))
        };
        let programs = arguments.only.iter().map(find).collect::<io::Result<_>>()?;
        let plait = arguments.plait.as_ref().map_or_else(plait_benches::build_plait, fs::canonicalize)?;
        let plait = plait.to_string_lossy().into_owned();
        let directory = plait_benches::inputs("study")?;
        experiments::write_channels_alone(&directory)?;
        Ok(Study { arguments, runs: Runs::new(plait, directory), programs })
    }

    fn print(mut self) -> io::Result<()> {
        let wanted = self.arguments.tables.clone();
        for table in Table::value_variants().iter().filter(|table| wanted.is_empty() || wanted.contains(table)) {
            match table {
                Table::SpeedUps => self.print_speed_ups()?,
                Table::Counts => counts::print(&mut self)?,
                Table::Translations => counts::print_translations(&self.runs)?,
                Table::Schedulers => self.print_schedulers()?,
                Table::Multiprocessors => multiprocessors::print(&mut self)?,
                Table::Hardware => hardware::print(&mut self.runs, self.arguments.hardware.clone().leak())?,
            }
        }
        Ok(())
    }

    /// Starts a table that has a column for each program, and then `more`.
    fn heading(&self, title: &str, more: &[&str]) {
        let names: Vec<&str> = self.programs.iter().map(|program| program.name).collect();
        heading(&[&[title], &names[..], more].concat());
    }

    fn print_speed_ups(&mut self) -> io::Result<()> {
        self.heading("", &["Mean", "Published"]);
        let rates = self.ipcs(&experiments::baseline())?.into_iter().map(Some).chain([None, None]);
        row(["IPC of in-order itanium2".to_owned()].into_iter().chain(rates.map(cell)));

        let mut sections = Vec::new();
        for (title, experiments) in [
            ("Techniques", experiments::techniques()),
            ("On other machines", experiments::other_machines()),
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
        Ok(())
    }

    fn print_schedulers(&mut self) -> io::Result<()> {
        let counted = self.without_kernels(&self.programs);
        let all = std::mem::replace(&mut self.programs, counted);
        let curves = schedulers::measure(self)?;
        self.programs = all;
        println!();
        schedulers::print(&curves);
        if let Some(path) = &self.arguments.scheduler_chart {
            fs::write(path, scheduler_chart::draw(&curves))?;
        }
        Ok(())
    }

    /// Also prints its row.
    fn run_experiment(&mut self, Experiment { name, off, on, published }: Experiment) -> io::Result<ExperimentResult> {
        let all = self.speed_ups(&off, &on)?;
        let figures = all.iter().map(|speed_up| format!("{speed_up:.2}"));
        let result = ExperimentResult { name, speed_ups: self.without_kernels(&all), published };
        let summary = [format!("**{:.2}**", result.mean()), cell(published)];
        row([result.name.clone()].into_iter().chain(figures).chain(summary));
        Ok(result)
    }

    /// Those of the figures, one for each program, that go into a mean. One kernel could outweigh all the rest.
    fn without_kernels<T: Clone>(&self, figures: &[T]) -> Vec<T> {
        let has_only_kernels = self.programs.iter().all(|program| program.is_kernel());
        let counted = self.programs.iter().zip(figures).filter(|(program, _)| has_only_kernels || !program.is_kernel());
        counted.map(|(_, figure)| figure.clone()).collect()
    }

    fn speed_ups(&mut self, off: &Configuration, on: &Configuration) -> io::Result<Vec<f64>> {
        Ok(self.ipcs(off)?.into_iter().zip(self.ipcs(on)?).map(|(off, on)| on / off).collect())
    }

    fn ipcs(&mut self, configuration: &Configuration) -> io::Result<Vec<f64>> {
        Ok(self.reports(configuration)?.iter().map(ipc).collect())
    }

    /// One for each program.
    fn reports(&mut self, configuration: &Configuration) -> io::Result<Vec<Value>> {
        let Arguments { skip, warm_up, limit, .. } = &self.arguments;
        let window = Window { skip: skip.clone(), warm_up: warm_up.clone(), limit: limit.clone() };
        let runs = self.programs.iter().map(|program| self.runs.describe(configuration, window.clone(), program));
        self.runs.reports(&runs.collect::<io::Result<Vec<Run>>>()?)
    }
}

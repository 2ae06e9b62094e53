//! Times `plait profile`, alone and beside callgrind.

use std::io;

use plait_benches::measure::Runner;
use plait_benches::workloads::{self, Workload};

use super::Comparison;

/// All the workloads would take callgrind too long.
const BESIDE_CALLGRIND: [&str; 6] = ["gzip", "bzip2", "lua", "python", "sqlite", "cc1"];
const SIMULATED: [&str; 3] = ["gzip", "bzip2", "sqlite"];
/// For sqlite: a function that is called a few times and does nearly everything, and a leaf that is called millions of times.
const SELECTED: [&str; 2] = ["sqlite3VdbeExec", "sqlite3GetVarint"];
const CALLGRIND: [&str; 4] = ["valgrind", "-q", "--tool=callgrind", "--callgrind-out-file=calls"];
/// With plait's geometry.
const SIMULATING: [&str; 5] =
    ["--cache-sim=yes", "--branch-sim=yes", "--I1=32768,8,64", "--D1=32768,8,64", "--LL=8388608,16,64"];

fn long_runs(names: &[&str]) -> Vec<&'static Workload> {
    workloads::LONG.iter().filter(|workload| names.contains(&workload.name)).collect()
}

impl Comparison {
    fn profile(&self, name: &'static str, options: &[&str]) -> Runner {
        self.plait.with_words(&[&["profile"], options, &["--"]].concat()).named(name).warm()
    }

    pub(super) fn profiler(&self) -> io::Result<()> {
        let ours = [self.profile("Text", &["-o", "profile.txt"]), self.profile("JSON", &["-o", "profile.json"])];
        let is_job = |job: &&Workload| self.is_wanted("profiled-build") && job.name == "build";
        self.table("Profiled", workloads::JOBS.iter().filter(is_job).collect(), &ours)?;
        if !self.is_wanted("profile") {
            return Ok(());
        }
        self.table("Profiled", workloads::LONG.iter().collect(), &ours)?;
        match &self.arguments.available([Runner::new("callgrind", &CALLGRIND)])[..] {
            [] => Ok(()),
            peers => self.table("Profiled", long_runs(&BESIDE_CALLGRIND), &[&ours, peers].concat()),
        }
    }

    pub(super) fn selection(&self) -> io::Result<()> {
        if !self.is_wanted("only-in") {
            return Ok(());
        }
        let selected = SELECTED.map(|name| self.profile(name, &["-o", "profile.txt", "--only-in", name]));
        let whole = [self.profile("Whole", &["-o", "profile.txt"])];
        self.table("Only in", long_runs(&["sqlite"]), &[&whole[..], &selected].concat())
    }

    pub(super) fn simulation(&self) -> io::Result<()> {
        if !self.is_wanted("cache-sim") {
            return Ok(());
        }
        let ours = vec![self.profile("plait", &["-o", "profile.txt", "--cache-sim", "--branch-sim"])];
        let peers = self.arguments.available([Runner::new("callgrind", &[&CALLGRIND[..], &SIMULATING].concat())]);
        self.table("Simulated", long_runs(&SIMULATED), &[ours, peers].concat())
    }
}

//! How much shorter the techniques make the schedules of hot regions.
//!
//! The EPIC core adds up the cycles of every hot schedule that it runs, so the figures do not depend on the host's speed.

use std::{fs, io};

use plait_benches::workloads::{SCHEDULED, Workload};
use plait_benches::{row, title_row};
use serde_json::Value;

use crate::Comparison;

impl Comparison {
    pub fn schedules(&self) -> io::Result<()> {
        if !self.is_wanted("schedules") {
            return Ok(());
        }
        title_row(["Program", "Million cycles, plain", "With techniques", "Ratio", "Pipelined loops", "At bound"]);
        let mut logarithms = 0.0;
        for workload in SCHEDULED {
            let plain = self.stats(workload, &["--disable=all"])?;
            let usual = self.stats(workload, &[])?;
            let [before, after] = [&plain, &usual].map(|stats| stats["scheduled_cycles"].as_f64().unwrap_or(f64::NAN));
            logarithms += (before / after).ln();
            let cycles =
                [format!("{:.1}", before / 1e6), format!("{:.1}", after / 1e6), format!("{:.2}", before / after)];
            let loops = ["pipelined_loops", "loops_at_bound"].map(|key| usual[key].to_string());
            row([workload.name.to_owned()].into_iter().chain(cycles).chain(loops));
        }
        let mean = format!("**{:.2}**", (logarithms / SCHEDULED.len() as f64).exp());
        row(["**Geometric mean**", "", "", &mean, "", ""].map(str::to_owned));
        Ok(())
    }

    fn stats(&self, workload: &Workload, options: &[&str]) -> io::Result<Value> {
        let words = [&["run", "--engine=epic", "--machine=itanium2", "--stats=stats.json"], options, &["--"]].concat();
        self.plait.with_words(&words).run(&workload.command(&self.directory)?, &self.directory)?;
        Ok(serde_json::from_slice(&fs::read(self.directory.join("stats.json"))?)?)
    }
}

//! `plait compare`: lists what changed between two profiles.

use std::path::PathBuf;

use clap::Args;
use plait_profile::Profile;
use plait_profile::compare::{Comparison, Limit, mismatches};

use super::Failure;
use plait_tool::command_line::{Files, STDOUT, number, print};

/// Lists the functions whose counts differ between two saved profiles
#[derive(Args)]
#[command(after_help = "Example:\n  plait compare main.json branch.json --fail-above 1%")]
pub struct Compare {
    #[arg(value_name = "OLD.json")]
    old: PathBuf,
    #[arg(value_name = "NEW.json")]
    new: PathBuf,
    /// Exits with 1 if the total grew by more than this
    #[arg(long, value_name = "PERCENT")]
    fail_above: Option<Limit>,
    /// How many functions to list
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = number::<usize>)]
    top: usize,
}

impl Compare {
    pub fn execute(self) -> Result<i32, Failure> {
        Files::default().reading(&self.old).reading(&self.new).output(STDOUT)?;
        let old = Profile::read(&self.old).map_err(Failure::own)?;
        let new = Profile::read(&self.new).map_err(Failure::own)?;
        for mismatch in mismatches(&old, &new) {
            log::warn!("{mismatch}");
        }
        let comparison = Comparison::new(&old, &new, self.top);
        print(STDOUT, &comparison.to_string());
        match self.fail_above.filter(|&limit| comparison.total.exceeds(limit)) {
            Some(limit) => Err(Failure { message: format!("the total grew by more than {limit}"), status: 1 }),
            None => Ok(0),
        }
    }
}

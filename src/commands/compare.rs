//! `plait compare`: lists what changed between two profiles.

use std::path::PathBuf;

use clap::Args;
use plait_profile::Profile;
use plait_profile::compare::{Comparison, Limit, mismatches};

use super::{Failure, print};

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
    #[arg(long, value_name = "N", default_value_t = 30)]
    top: usize,
}

impl Compare {
    pub fn execute(self) -> Result<i32, Failure> {
        let old = Profile::read(&self.old).map_err(Failure::own)?;
        let new = Profile::read(&self.new).map_err(Failure::own)?;
        for mismatch in mismatches(&old, &new) {
            log::warn!("{mismatch}");
        }
        let comparison = Comparison::new(&old, &new, self.top);
        print(&comparison.to_string())?;
        match self.fail_above.filter(|&limit| comparison.total.exceeds(limit)) {
            Some(limit) => Err(Failure { message: format!("the total grew by more than {limit}"), status: 1 }),
            None => Ok(0),
        }
    }
}

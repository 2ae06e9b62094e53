//! How a command fails.

use std::fmt::Display;

use plait_runtime::linux::{LoadError, OWN_FAILURE};

/// One line for stderr, and the status to exit with.
#[derive(Debug)]
pub struct Failure {
    pub message: String,
    pub status: i32,
}

impl Failure {
    /// A failure of plait's, and not of the guest's program.
    pub fn own(message: impl Display) -> Failure {
        Failure { message: message.to_string(), status: OWN_FAILURE }
    }
}

impl From<LoadError> for Failure {
    fn from(error: LoadError) -> Failure {
        Failure { message: error.to_string(), status: error.exit_status() }
    }
}

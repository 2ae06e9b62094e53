//! Says which files a guest's program is in, so that no output replaces them.

use std::path::PathBuf;

use super::loader::Program;
use super::{Launch, LoadError};

impl Launch {
    /// The program that `args` name and, if it is a script, the words of its `#!` line.
    pub fn program_files(&self) -> Result<Vec<PathBuf>, LoadError> {
        let program = Program::search(self.args.clone())?;
        let interpreters = program.args.iter().rev().skip(self.args.len());
        Ok(interpreters.map(PathBuf::from).chain([program.name.clone()]).collect())
    }
}

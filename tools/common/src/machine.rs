//! The machine that an option names: a built-in one, a file or standard input.

use std::convert::Infallible;
use std::path::Path;

use plait_translator::machine::{BUILT_IN, Machine, MachineError};
use plait_translator::read_source;

use crate::failure::Failure;
use crate::files::{STDIN, open_input};

/// Half of the kernel's limit on one argument, as which the text goes through `execve`.
const LARGEST_STREAM: usize = 64 << 10;

/// Spells a built-in machine's name as it is listed. A file that has the other spelling comes first.
pub fn machine_name(text: &str) -> Result<String, Infallible> {
    let built_in = BUILT_IN.iter().find(|(name, _)| name.eq_ignore_ascii_case(text) && !Path::new(text).is_file());
    Ok(built_in.map_or(text, |(name, _)| name).to_owned())
}

/// The file that describes it, unless it is built in.
pub fn machine_file(name: &str) -> Option<&Path> {
    BUILT_IN.iter().all(|(built_in, _)| *built_in != name).then_some(Path::new(name))
}

/// A machine, and its text if that cannot be read again.
pub fn load_machine(name: &str) -> Result<(Machine, Option<String>), Failure> {
    let Some(path) = machine_file(name).filter(|path| is_stream(path)) else {
        return Ok((Machine::load(name).map_err(Failure::own)?, None));
    };
    let text = open_input(path).and_then(|input| read_source(input, 1 << 20));
    let text = text.map_err(|error| Failure::own(format!("{name}: {error}")))?;
    let machine =
        Machine::parse(&text).map_err(|error| Failure::own(MachineError { file: Some(name.into()), ..error }))?;
    if text.len() > LARGEST_STREAM {
        return Err(Failure::own(format!("{name}: a description of over {} KiB must be a file", LARGEST_STREAM >> 10)));
    }
    Ok((machine, Some(text)))
}

fn is_stream(path: &Path) -> bool {
    let is_descriptor = [STDIN, "/dev/stdin", "/dev/fd", "/proc/self/fd"].iter().any(|start| path.starts_with(start));
    is_descriptor || path.metadata().is_ok_and(|metadata| !metadata.is_file())
}

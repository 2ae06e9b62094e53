//! The `main` function of a tool that is a program of its own.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, CommandFactory, FromArgMatches, Parser};
use plait_runtime::linux::{Ending, OWN_FAILURE, OutputFile, Supervisor, Tool, Tools};

use crate::Spool;
use crate::failure::Failure;
use crate::files::write;
use crate::options::{EngineOptions, GuestOptions, option};
use crate::output::{Destination, Output};
use crate::startup::{start, undo_rusts_startup};

type Summarise<'a> = &'a dyn Fn(&[u8]) -> Vec<u8>;

#[derive(Parser)]
#[command(about = "Runs a program under a tool built on plait", long_about = None)]
struct CommandLine<Own: Args> {
    /// Writes the results to FILE
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    own: Own,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    engine: EngineOptions,
}

/// Runs `TOOL -o FILE [OPTIONS] -- PROG ARGS`, and exits as the program does.
///
/// The options are those that every plait command has, and the tool's `Own`, which may be `()`. FILE is emptied, unless
/// it is a stream, and is the tool's [`Output`]. Each program that the guest executes starts the tool again with the
/// same options, so `new_tool` is called once for each.
pub fn main<Own: Args, T: Tool>(new_tool: impl Fn(Own, Output) -> T) -> ! {
    run(new_tool, None)
}

/// The same, but the [`Output`] is a temporary file. When the first process has ended, FILE gets what `summarise` makes of
/// all that was appended to it.
pub fn main_with_summary<Own: Args, T: Tool>(
    new_tool: impl Fn(Own, Output) -> T,
    summarise: impl Fn(&[u8]) -> Vec<u8>,
) -> ! {
    run(new_tool, Some(&summarise))
}

fn run<Own: Args, T: Tool>(new_tool: impl Fn(Own, Output) -> T, summarise: Option<Summarise>) -> ! {
    // Even `--help` must find a closed stream closed.
    let undone = undo_rusts_startup();
    let parse = || {
        let matches = CommandLine::<Own>::command().try_get_matches()?;
        Ok((CommandLine::<Own>::from_arg_matches(&matches)?, own_arguments::<Own>(&matches)))
    };
    start(parse, |(CommandLine { output, own, guest, engine }, own_arguments)| {
        undone.as_ref().map_err(|error| Failure::own(format!("cannot restore what was inherited: {error}")))?;
        let mut launch = guest.launch(&engine)?;
        let mut files = guest.files(&launch, &engine)?;
        let mut file = if summarise.is_some() { files.output(&output) } else { files.output_of_guest(&output) }?;
        if !guest.is_resumed() {
            if let Some(summarise) = summarise {
                let spool = Spool::create()
                    .map_err(|error| Failure::own(format!("cannot make a temporary directory: {error}")))?;
                let shared = spool.reserve();
                if let Some(supervisor) =
                    Supervisor::fork().map_err(|error| Failure::own(format!("cannot fork: {error}")))?
                {
                    return supervise(supervisor, spool, summarise, &file);
                }
                file = shared;
            } else {
                write(&file, []);
            }
        }
        launch.relaunch.push(option("output", file.path()));
        launch.relaunch.extend(own_arguments);
        let spool = file.path().parent().filter(|_| summarise.is_some()).map(Spool::at);
        let destination = spool.map_or(Destination::Final, Destination::ForSummary);
        let tool = new_tool(own, Output::new(file, destination));
        Err(launch.start(Tools::default().with(Arc::new(tool))).into())
    })
}

fn supervise(supervisor: Supervisor, spool: Spool, summarise: Summarise, file: &OutputFile) -> Result<i32, Failure> {
    let ending = supervisor.wait().map_err(|error| Failure::own(format!("cannot wait for the guest: {error}")))?;
    let loss = spool.loss();
    let parts = spool.collect().map_err(|error| Failure::own(format!("cannot collect the results: {error}")))?;
    loss.map_or(Ok(()), |message| Err(Failure::own(message)))?;
    let could_not_start = parts.finished.is_empty() && matches!(ending, Ending::Exit(OWN_FAILURE..=127));
    if !could_not_start {
        write(file, summarise(&parts.finished.concat()));
    }
    Ok(supervisor.follow(ending))
}

/// The tool's own options as they were given, for the next program's command line.
fn own_arguments<Own: Args>(matches: &ArgMatches) -> Vec<OsString> {
    let mut command = Own::augment_args(clap::Command::new("tool").disable_help_flag(true));
    command.build();
    let given = command
        .get_arguments()
        .filter(|arg| matches.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine));
    given.flat_map(|arg| words_for(arg, matches)).collect()
}

fn words_for(arg: &Arg, matches: &ArgMatches) -> Vec<OsString> {
    let id = arg.get_id().as_str();
    let name = match (arg.get_long(), arg.get_short()) {
        (Some(long), _) => OsString::from(format!("--{long}")),
        (None, Some(short)) => OsString::from(format!("-{short}")),
        (None, None) => panic!("a tool's own arguments must be options, and `{id}` has no name"),
    };
    match arg.get_action() {
        ArgAction::Count => return vec![name; matches.get_count(id).into()],
        action if !action.takes_values() => return vec![name],
        _ => {}
    }
    let mut words = Vec::new();
    for occurrence in matches.get_raw_occurrences(id).into_iter().flatten() {
        let values: Vec<_> = occurrence.collect();
        let delimiter = arg.get_value_delimiter().map(String::from);
        match (&values[..], delimiter) {
            // After `=`, a value may start with a dash.
            ([_], delimiter) | ([_, ..], delimiter @ Some(_)) => {
                let joined = values.join(delimiter.unwrap_or_default().as_ref() as &std::ffi::OsStr);
                words.push([name.as_os_str(), &joined].join("=".as_ref() as &std::ffi::OsStr));
            }
            _ => words.extend([name.clone()].into_iter().chain(values.into_iter().map(OsString::from))),
        }
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Args, Debug, PartialEq)]
    struct Own {
        #[arg(long)]
        flag: bool,
        #[arg(short, action = ArgAction::Count)]
        verbose: u8,
        #[arg(short, long)]
        name: Vec<String>,
        #[arg(long, value_delimiter = ',', allow_hyphen_values = true)]
        list: Vec<i32>,
        #[arg(long, num_args = 2)]
        pair: Vec<String>,
        #[arg(long, default_value = "7")]
        unset: u8,
    }

    fn parse(own: Vec<OsString>) -> (Own, Vec<OsString>) {
        let words = ["tool".into()].into_iter().chain(own).chain(["-o", "out", "--", "true"].map(OsString::from));
        let matches = CommandLine::<Own>::command().try_get_matches_from(words).unwrap();
        (CommandLine::<Own>::from_arg_matches(&matches).unwrap().own, own_arguments::<Own>(&matches))
    }

    #[test]
    fn own_options_mean_the_same_after_execve() {
        let given = "--flag -vv -n a --name=-b --list -1,2 --pair x y --seed 3".split(' ').map(OsString::from);
        let (first, carried) = parse(given.collect());
        assert_eq!((first.verbose, &first.name[1][..], &first.list[..]), (2, "-b", &[-1, 2][..]));
        assert_eq!(parse(carried.clone()), (first, carried));
    }
}

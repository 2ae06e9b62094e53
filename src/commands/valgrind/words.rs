//! Turns Valgrind's command line into one that `plait valgrind` parses.

use std::ffi::OsString;
use std::path::Path;

use clap::error::ErrorKind;
use plait_profile::valgrind::Tool;
use plait_runtime::linux::Resume;

/// The release whose options and requests these are.
const RELEASE: &str = "valgrind-3.22.0";

/// These concern Valgrind's own workings or its other tools.
const WITHOUT_EFFECT: &str = "allow-mismatched-debuginfo child-silent-after-fork compress-pos demangle dsymutil \
    enable-debuginfod error-exitcode error-limit fair-sched keep-debuginfo max-stackframe max-threads num-callers \
    px-default px-file-backed read-inline-info read-var-info run-cxx-freeres run-libc-freeres show-below-main \
    sigill-diagnostics sim-hints smc-check soname-synonyms stats time-stamp track-fds vgdb vgdb-error vgdb-poll vgdb-prefix";

/// These ask for detail that plait does not give. They leave the totals as they are.
const NOT_SUPPORTED: &str = "cacheuse collect-alloc collect-bus collect-jumps collect-systime dump-bb fn-skip obj-skip \
    separate-callers separate-recs simulate-wb skip-direct-rec skip-plt trace-children-skip trace-children-skip-by-arg";

/// Gives the words that follow `valgrind`, if plait was started under that name or with that subcommand.
pub fn given() -> Option<Vec<OsString>> {
    let mut words = std::env::args_os();
    let is_link = Path::new(&words.next()?).file_name().is_some_and(|name| name == "valgrind");
    (is_link || words.next()? == "valgrind").then(|| words.collect())
}

/// An error may also be the version.
pub fn translate(mut given: Vec<OsString>) -> Result<Vec<OsString>, clap::Error> {
    let options = given.iter().take_while(|word| word.as_encoded_bytes().starts_with(b"-") && *word != "--").count();
    let command = given.split_off(options);
    let has = |wanted: &str| given.iter().any(|word| name_of(word) == wanted);
    if has("version") {
        let version = concat!("(plait ", env!("CARGO_PKG_VERSION"), ")");
        clap::Command::new(RELEASE).version(version).try_get_matches_from([RELEASE, "--version"])?;
    }
    let (wants_help, is_resumed) = (has("help") || has("-h"), has(Resume::DESCRIPTOR_OPTION));
    let from_environment = std::env::var("VALGRIND_OPTS").ok().filter(|_| !is_resumed).unwrap_or_default();
    let options: Vec<_> = from_environment.split_whitespace().map(OsString::from).chain(given).collect();
    let tool = options.iter().rev().find_map(|word| word.to_str()?.strip_prefix("--tool=")).unwrap_or("memcheck");
    if !wants_help && Tool::ALL.iter().all(|known| known.name() != tool) {
        let message = format!("plait stands in for --tool=callgrind and --tool=cachegrind, and not for {tool:?}\n");
        return Err(clap::Error::raw(ErrorKind::InvalidValue, message));
    }
    let mut words = vec!["plait".into(), "valgrind".into()];
    for word in options.iter().filter_map(|word| for_tool(word, tool)) {
        let name = name_of(&word);
        let is_among = |names: &str| names.split(' ').any(|it| it == name.trim_end_matches(char::is_numeric));
        if is_among(NOT_SUPPORTED) {
            log::warn!("--{name} is not supported, and is ignored");
        } else if !is_among(WITHOUT_EFFECT) && !name.starts_with("vex-") {
            words.push(word);
            words.extend((name == "toggle-collect").then(|| "--collect-atstart=no".into()));
        }
    }
    Ok([words, command].concat())
}

fn name_of(option: &OsString) -> String {
    let option = option.to_string_lossy();
    option.split('=').next().unwrap_or_default().trim_start_matches("--").to_owned()
}

/// `--TOOL:NAME` is an option for that tool alone.
fn for_tool(option: &OsString, tool: &str) -> Option<OsString> {
    match name_of(option).split_once(':') {
        Some((named, _)) => Some(format!("--{}", option.to_str().filter(|_| named == tool)?.split_once(':')?.1).into()),
        None => Some(option.clone()),
    }
}

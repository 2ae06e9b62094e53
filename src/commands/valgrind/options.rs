//! The options of Callgrind and Cachegrind that plait follows.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::TypedValueParser;
use clap::{ArgAction, Args};
use plait_profile::geometry::parse_cache;
use plait_profile::record::{Code, Recording};
use plait_profile::valgrind::{StandIn, Tool};
use plait_runtime::call_graph::{CacheGeometry, Collection, PredictorGeometry};
use plait_symbols::Pattern;
use plait_tool::command_line::{one_of, option};

const CACHE: &str = "SIZE,WAYS,LINE";
const YES_NO: &str = "yes|no";

#[derive(Args)]
#[command(next_help_heading = "What is counted")]
pub struct CountOptions {
    #[arg(long, value_parser = one_of(Tool::ALL.map(Tool::name)).map(tool_named))]
    pub tool: Tool,
    /// [default: no for callgrind, yes for cachegrind]
    #[arg(long, alias = "simulate-cache", value_name = YES_NO, value_parser = yes_or_no)]
    cache_sim: Option<bool>,
    #[arg(long, value_name = YES_NO, value_parser = yes_or_no, action = ArgAction::Set, default_value = "no")]
    branch_sim: bool,
    #[arg(long = "I1", value_name = CACHE, value_parser = parse_cache, default_value_t = CacheGeometry::FIRST_LEVEL)]
    l1i: CacheGeometry,
    #[arg(long = "D1", value_name = CACHE, value_parser = parse_cache, default_value_t = CacheGeometry::FIRST_LEVEL)]
    l1d: CacheGeometry,
    #[arg(long = "LL", alias = "L2", value_name = CACHE, value_parser = parse_cache, default_value_t = CacheGeometry::LAST_LEVEL)]
    ll: CacheGeometry,
    /// Toggles collection while FUNCTION runs, and turns it off at the start; it may have * and ?
    #[arg(long, value_name = "FUNCTION")]
    toggle_collect: Vec<String>,
    #[arg(long, value_name = YES_NO, value_parser = yes_or_no, action = ArgAction::Set, default_value = "yes")]
    collect_atstart: bool,
    #[arg(long, alias = "instr-at-start", value_name = YES_NO, value_parser = yes_or_no, action = ArgAction::Set, default_value = "yes")]
    instr_atstart: bool,
    #[arg(long, value_name = YES_NO, value_parser = yes_or_no, action = ArgAction::Set, default_value = "no")]
    separate_threads: bool,
    /// Whether the programs that the guest executes are counted too
    #[arg(long, value_name = YES_NO, value_parser = yes_or_no, action = ArgAction::Set, default_value = "no")]
    pub trace_children: bool,
}

#[derive(Args)]
#[command(next_help_heading = "What is written")]
pub struct OutputOptions {
    /// %p is the process's id, and %q{NAME} a variable [default: TOOL.out.%p]
    #[arg(long = "callgrind-out-file", visible_alias = "cachegrind-out-file", value_name = "FILE")]
    pub out_file: Option<PathBuf>,
    /// Writes the log to FILE, and not to stderr
    #[arg(long, value_name = "FILE")]
    pub log_file: Option<PathBuf>,
    #[arg(long, value_name = "N", default_value_t = 2)]
    pub log_fd: u16,
    /// Writes no log
    #[arg(short, long)]
    pub quiet: bool,
    #[arg(short, long, hide = true)]
    verbose: bool,
    #[arg(long, value_name = YES_NO, value_parser = yes_or_no, action = ArgAction::Set, default_value = "yes")]
    dump_line: bool,
    #[arg(long, value_name = YES_NO, value_parser = yes_or_no, action = ArgAction::Set, default_value = "no")]
    dump_instr: bool,
    #[arg(long, value_name = YES_NO, value_parser = yes_or_no, action = ArgAction::Set, default_value = "yes")]
    compress_strings: bool,
    #[arg(long, value_name = YES_NO, value_parser = yes_or_no, action = ArgAction::Set, default_value = "no")]
    combine_dumps: bool,
}

fn tool_named(name: String) -> Tool {
    Tool::ALL.into_iter().find(|tool| tool.name() == name).unwrap_or(Tool::Callgrind)
}

fn yes_or_no(text: &str) -> Result<bool, &'static str> {
    ["no", "yes"].iter().position(|word| *word == text).map(|index| index == 1).ok_or("expected yes or no")
}

impl CountOptions {
    fn simulates_caches(&self) -> bool {
        self.cache_sim.unwrap_or(self.tool == Tool::Cachegrind)
    }

    pub fn recording(&self) -> Recording {
        let mut collection = Collection::default();
        collection.collects_at_start = self.collect_atstart;
        collection.is_instrumented_at_start = self.instr_atstart;
        collection.separates_threads = self.separate_threads && self.tool == Tool::Callgrind;
        let mut recording = Recording::default();
        recording.collection = Some(collection);
        recording.code = Code::All;
        recording.patterns = self.toggle_collect.iter().map(|name| Pattern::wildcard(name)).collect();
        let simulation = &mut recording.simulation;
        simulation.caches = self.simulates_caches().then_some([self.l1i, self.l1d, self.ll]);
        simulation.predictor = self.branch_sim.then_some(PredictorGeometry::USUAL);
        simulation.changes_are_reads = self.tool == Tool::Cachegrind;
        simulation.is_inclusive = self.tool == Tool::Callgrind && simulation.is_on();
        recording
    }

    /// The same options as arguments.
    pub fn to_args(&self) -> Vec<OsString> {
        let toggles = self.toggle_collect.iter().map(|name| option("toggle-collect", name));
        let caches =
            [("I1", self.l1i), ("D1", self.l1d), ("LL", self.ll)].map(|(name, it)| option(name, it.to_string()));
        let choices = [
            ("cache-sim", self.simulates_caches()),
            ("branch-sim", self.branch_sim),
            ("collect-atstart", self.collect_atstart),
            ("instr-atstart", self.instr_atstart),
            ("separate-threads", self.separate_threads),
            ("trace-children", self.trace_children),
        ];
        let choices = choices.map(|(name, is_on)| option(name, if is_on { "yes" } else { "no" }));
        toggles.chain(caches).chain(choices).chain([option("tool", self.tool.name())]).collect()
    }
}

impl OutputOptions {
    pub fn apply_to(&self, stand_in: &mut StandIn) {
        stand_in.combines_dumps = self.combine_dumps;
        stand_in.format.line_positions = self.dump_line;
        stand_in.format.instruction_positions = self.dump_instr;
        stand_in.format.compresses_names = self.compress_strings;
    }
}

//! A process's log, with the lines that harnesses look for in Valgrind's.

use plait_symbols::printable;

use super::{StandIn, Tool};
use crate::render::{Callgrind, grouped};
use crate::schema::Event::*;
use crate::schema::{Cost, Event, Measure};

pub fn render(stand_in: &StandIn, [pid, parent_pid]: [u64; 2], command: &str, total: &Cost) -> String {
    let simulation = &stand_in.recording.simulation;
    let mut lines = vec![
        format!("plait {}, standing in for {}", env!("CARGO_PKG_VERSION"), stand_in.tool.name()),
        format!("Command: {}", printable(command)),
        format!("Parent PID: {parent_pid}"),
        String::new(),
    ];
    if stand_in.tool == Tool::Callgrind {
        let [events, counts] = Callgrind::totals(&stand_in.recording.setting(), total);
        lines.extend([format!("Events    : {events}"), format!("Collected : {counts}"), String::new()]);
    }
    let count = |event: Event| total.get(Measure::Event(event));
    let line = |label: &str, count: u64| format!("{label:<14} {:>15}", grouped(count));
    let split = |label: &str, all: u64, second: u64, [one, other]: [&str; 2]| {
        format!("{}  ({} {one} + {} {other})", line(label, all), grouped(all - second), grouped(second))
    };
    lines.push(line("I   refs:", total.get(Measure::Sum)));
    if simulation.caches.is_some() {
        let by_access = |label, all, writes| split(label, all, count(writes), ["rd", "wr"]);
        lines.extend([
            line("I1  misses:", count(L1iMisses)),
            line("LLi misses:", count(LlInstructionMisses)),
            by_access("D   refs:", count(Reads) + count(Writes), Writes),
            by_access("D1  misses:", count(L1dMisses), L1dWriteMisses),
            by_access("LLd misses:", count(LlMisses) - count(LlInstructionMisses), LlWriteMisses),
            by_access("LL refs:", count(L1iMisses) + count(L1dMisses), L1dWriteMisses),
            by_access("LL misses:", count(LlMisses), LlWriteMisses),
        ]);
    }
    if simulation.predictor.is_some() {
        let by_kind = |label, all, indirect| split(label, count(all), count(indirect), ["cond", "ind"]);
        lines.push(by_kind("Branches:", Branches, IndirectBranches));
        lines.push(by_kind("Mispredicts:", Mispredictions, IndirectMispredictions));
    }
    lines.iter().map(|line| format!("=={pid}== {line}\n")).collect()
}

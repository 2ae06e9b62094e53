//! Counts a guest's instructions through one of the deprecated interfaces: `compat_tool WAY PROG`. It uses only released
//! names, and prints the count and whether its monitor saw a hot region.
#![allow(deprecated)]

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use plait_frontend::ir::{Event, Reg, Region};
use plait_runtime::assists::{Level, Model};
use plait_runtime::counting::{Book, Counting, Detail, Function};
use plait_runtime::cpu::Cpu;
use plait_runtime::engine::{EngineKind, Leave, Monitor, Options, Stop, Tier, Tour, Watcher};
use plait_runtime::linux::{Ending, Launch, Observer, Thread, leave_stack_to_guest};
use plait_translator::Hints;
use plait_translator::machine::Machine;

const BUDGET: u64 = 5000;

static COUNT: AtomicU64 = AtomicU64::new(0);
static SAW_HOT_REGION: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Book,
    Budget,
    /// This counts operations.
    Watcher,
}

impl Monitor for Way {
    fn formed(&self, _: &Region, tier: Tier, _: &Hints) {
        SAW_HOT_REGION.fetch_or(tier == Tier::Hot, Relaxed);
    }
}

impl Watcher for Way {
    fn watch(&mut self, tour: &Tour, cpu: &mut Cpu) -> Leave {
        tour.take(cpu, &mut |op: usize, _| {
            assert!(op < tour.region.translation.code.ops.len());
            COUNT.fetch_add(1, Relaxed);
        })
    }
}

fn function_at(address: u64) -> Function {
    Function { number: 0, range: address & !0xfffff..(address | 0xfffff) + 1, is_stub: false, is_selected: true }
}

impl Observer for Way {
    fn thread_started(&self, thread: &mut Thread) {
        let book = || Book::new(Box::new(function_at), Detail { counts_all: true, keeps_contexts: false });
        match self {
            Way::Book => Counting(&thread.process.engine).add_thread(&mut thread.cpu, book).unwrap(),
            Way::Budget => {}
            Way::Watcher => thread.cpu.watcher = Some(Box::new(*self)),
        }
    }

    fn run(&self, thread: &mut Thread) -> Option<Stop> {
        if *self != Way::Budget {
            return None;
        }
        loop {
            thread.cpu.regs[Reg::BUDGET] = BUDGET;
            let stop = thread.process.engine.run(&mut thread.cpu);
            COUNT.fetch_add(BUDGET.wrapping_sub(thread.cpu.regs[Reg::BUDGET]), Relaxed);
            if !matches!(stop, Stop::Event { event: Event::Overdrawn, .. }) {
                return Some(stop);
            }
        }
    }

    fn ending(&self, thread: &mut Thread, _: Ending) {
        let total = |book: &Book| book.runs().flat_map(|run| book.instructions(run)).map(|(_, count)| count).sum();
        let count = match self {
            Way::Book => Counting(&thread.process.engine).collect(total),
            Way::Budget | Way::Watcher => COUNT.load(Relaxed),
        };
        println!("{count} {}", SAW_HOT_REGION.load(Relaxed));
    }
}

fn main() {
    leave_stack_to_guest(|| {
        let (way, kind) = match std::env::args().nth(1).unwrap().as_str() {
            "book" => (Way::Book, EngineKind::Jit),
            "budget" => (Way::Budget, EngineKind::Jit),
            _ => (Way::Watcher, EngineKind::Epic),
        };
        let engine = Options {
            monitors: vec![Arc::new(way)],
            counted: way == Way::Book,
            budgeted: way == Way::Budget,
            watched: way == Way::Watcher,
            hot_threshold: 9,
            ..Options::new(kind, Machine::load("host").unwrap(), Model::new(Level::V2, Vec::new()).unwrap())
        };
        let args = std::env::args_os().skip(2).collect();
        let launch = Launch { args, resume: None, sysroot: None, engine, deterministic: false, relaunch: Vec::new() };
        panic!("{}", launch.run(vec![Box::new(way)]))
    })
}

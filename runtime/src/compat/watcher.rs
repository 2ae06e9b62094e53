//! [`Watcher`], and the interpreters' [`Observer`].

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use plait_frontend::form::InstructionMap;
use plait_frontend::ir::TraceId;
use plait_translator::Translation;
use rustc_hash::FxHashMap;

use crate::cpu::{Cpu, ExitReason};
use crate::dispatcher::Tier;
use crate::interpreter::{Deadlock, InterpretedRegion, IssueOutcome, OperationSink, RegionRun};

/// How many descriptions of regions a thread keeps.
const MAX_WATCHED: usize = 1 << 16;

#[deprecated = "use `OperationSink`"]
pub trait Observer {
    fn issued(&mut self, op: usize, outcome: IssueOutcome);

    fn repeated(&mut self, _op: usize, _before: [u64; 2], _after: [u64; 2]) {}

    fn replayed(&mut self, _op: usize) {}
}

impl<Function: FnMut(usize, IssueOutcome)> Observer for Function {
    fn issued(&mut self, op: usize, outcome: IssueOutcome) {
        self(op, outcome)
    }
}

struct ObserverSink<'a, O>(&'a mut O);

impl<O: Observer> OperationSink for ObserverSink<'_, O> {
    fn issued(&mut self, op: usize, outcome: IssueOutcome) {
        self.0.issued(op, outcome);
    }

    fn repeated(&mut self, op: usize, before: [u64; 2], after: [u64; 2]) {
        self.0.repeated(op, before, after);
    }

    fn replayed(&mut self, op: usize) {
        self.0.replayed(op);
    }
}

impl InterpretedRegion {
    #[deprecated = "use `run_with_sink`"]
    pub fn run(&self, entry: TraceId, cpu: &mut Cpu, retired: &AtomicBool) -> Result<ExitReason, Deadlock> {
        self.run_with_sink(entry, cpu, retired, &mut ())
    }

    #[deprecated = "use `run_with_sink`"]
    pub fn run_observed(
        &self,
        entry: TraceId,
        cpu: &mut Cpu,
        retired: &AtomicBool,
        observer: &mut impl Observer,
    ) -> Result<ExitReason, Deadlock> {
        self.run_with_sink(entry, cpu, retired, &mut ObserverSink(observer))
    }
}

#[deprecated = "use `Dispatcher::run_with_sink`"]
pub trait Watcher: Send {
    /// Must take the tour once.
    fn watch(&mut self, tour: &Tour, cpu: &mut Cpu) -> ExitReason;
}

#[deprecated = "use `ObservedRegion`"]
pub struct Watched {
    pub number: u64,
    pub is_hot: bool,
    pub translation: Translation,
    pub itinerary: InstructionMap,
    pub probes: Vec<usize>,
}

#[deprecated = "use `OperationSink`"]
pub struct Tour<'a> {
    pub region: &'a Watched,
    pub entry: TraceId,
    run: &'a RegionRun<'a>,
}

impl Tour<'_> {
    pub fn take(&self, cpu: &mut Cpu, observer: &mut impl Observer) -> ExitReason {
        self.run.execute(cpu, &mut ObserverSink(observer))
    }
}

pub(super) fn watch(run: &RegionRun, cpu: &mut Cpu) -> Option<ExitReason> {
    let mut watcher = cpu.watcher.take()?;
    let known = cpu.locals.remove::<FxHashMap<u64, Arc<Watched>>>();
    let mut known = known.filter(|known| known.len() < MAX_WATCHED).unwrap_or_default();
    let observed = run.observed;
    let describe = || {
        Arc::new(Watched {
            number: observed.number,
            is_hot: observed.tier == Tier::Hot,
            translation: observed.translation.clone(),
            itinerary: observed.instruction_map.clone(),
            probes: observed.probes.clone(),
        })
    };
    let region = known.entry(observed.number).or_insert_with(describe);
    let reason = watcher.watch(&Tour { region, entry: run.entry, run }, cpu);
    cpu.locals.insert(known);
    cpu.watcher = Some(watcher);
    Some(reason)
}

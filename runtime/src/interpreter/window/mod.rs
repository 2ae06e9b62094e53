//! The strand engine, for a machine that retires in program order. [`plait_translator::strand::ordered_ops`] gives the
//! rules.
//!
//! Four things happen to an operation: it is [launched](launch), it [issues](issue) from the head of its strand, it writes
//! back, and it [retires](retire). Chance decides which happens next, and to which operation. The thread's registers and
//! memory hold only what has retired, so the window can be thrown away at any moment.

mod issue;
mod launch;
mod memory;
mod plan;
mod retire;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use plait_frontend::ir::TraceId;
use plait_frontend::state::{Vector, WideVector};
use plait_translator::strand::MAX_STRANDS;
pub(super) use plan::RegionPlan;
use plan::{PlannedOp, TracePlan};
use retire::Retired;

use super::executor::{Executor, Flow};
use super::{Deadlock, InterpretedRegion, OperationSink};
use crate::cpu::{RegisterValue, Scoreboard};

/// The most registers that an operation writes, and that it needs.
const DESTINATIONS: usize = 3;
const SOURCES: usize = 7 + DESTINATIONS;

/// Running far ahead finds the most races, but most of that work is squashed. So a long run spends only one stretch of traces
/// in so many with the whole window, and keeps to a few operations otherwise.
const DEEP_ONE_IN: u8 = 8;
const TRACES_IN_A_STRETCH: u8 = 64;
const SHALLOW: usize = 12;

/// An operation's place in the whole run: its order tag, added to the place of its trace. The first is 1.
type Age = u64;

/// Finds the region and trace that a thread would go on to at a guest address.
type Finder<'r> = &'r dyn Fn(u64) -> Option<(&'r InterpretedRegion, TraceId)>;

/// A place in a trace.
#[derive(Clone, Copy)]
struct Position<'r> {
    region: &'r InterpretedRegion,
    plan: &'r RegionPlan,
    trace: TraceId,
    place: usize,
}

/// What a register in flight holds. A scalar is in the first eight bytes.
#[derive(Clone, Copy)]
struct Value {
    bytes: WideVector,
    lacks_upper_half: bool,
}

impl Default for Value {
    fn default() -> Value {
        Value { bytes: [0; 64], lacks_upper_half: false }
    }
}

/// What a trace in flight has to itself.
#[derive(Default)]
struct Bank {
    scoreboard: Scoreboard,
    /// One for each of [`TracePlan::private`].
    values: Vec<Value>,
    /// The youngest operation of each strand.
    tails: [Age; MAX_STRANDS],
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Waiting,
    Issued,
    WrittenBack,
    /// It has issued, and will do its work as it retires: by its nature, or because it went wrong.
    Deferred,
}

/// An operation in the window.
struct Slot<'r> {
    at: Position<'r>,
    op: &'r PlannedOp,
    /// Its trace's number, counted as [`Window::oldest_bank`] is.
    bank: usize,
    stage: Stage,
    /// The operation that writes each renamed source, and that had each renamed destination before.
    producers: [Age; SOURCES],
    overwritten: [Age; DESTINATIONS],
    next_in_strand: Option<Age>,
    /// Where its exit goes, if it is taken: first as predicted, and then as found. It is 0 for a direct exit.
    exit: Option<u64>,
    is_skipped: bool,
    results: [Value; DESTINATIONS],
    address: u64,
    loaded: Option<Vector>,
    stored: Option<Vector>,
    /// Whether an older store to the bytes that it loaded has issued since.
    has_passed_store: bool,
}

pub(super) struct Window<'r> {
    find: Finder<'r>,
    /// The region that is retiring.
    region: Option<&'r InterpretedRegion>,
    slots: VecDeque<Slot<'r>>,
    /// The most operations to launch for now, if the machine has room for them.
    depth: usize,
    oldest: Age,
    /// The traces in flight, each with where it starts.
    banks: VecDeque<(Position<'r>, Bank)>,
    oldest_bank: usize,
    spare_banks: Vec<Bank>,
    /// What is to be launched next, if that is known, and whether it begins a trace.
    next: Option<(Position<'r>, bool)>,
    /// The rename table: the youngest writer of each register.
    writers: Vec<Age>,
    /// The first waiting operation of each strand that has one.
    heads: Vec<Age>,
    to_write_back: Vec<Age>,
    loads: VecDeque<Age>,
    stores: VecDeque<Age>,
    /// The retired values that an operation displaces while it issues.
    displaced: Vec<RegisterValue>,
}

#[derive(Clone, Copy)]
enum Action {
    Launch,
    Issue,
    WriteBack,
    Retire,
}

const ACTIONS: [Action; 4] = [Action::Launch, Action::Issue, Action::WriteBack, Action::Retire];

impl<'r> Position<'r> {
    /// The start of a trace, if the region has it and is for this engine.
    fn start(region: &'r InterpretedRegion, trace: TraceId) -> Option<Position<'r>> {
        let plan = region.ordered.as_deref().filter(|plan| (trace.0 as usize) < plan.traces.len())?;
        Some(Position { region, plan, trace, place: 0 })
    }

    fn trace_plan(&self) -> &'r TracePlan {
        &self.plan.traces[self.trace.0 as usize]
    }
}

impl<'r> Window<'r> {
    /// It allocates nothing until it is used.
    #[inline]
    pub fn new(find: Finder<'r>) -> Window<'r> {
        Window {
            find,
            region: None,
            slots: VecDeque::new(),
            depth: usize::MAX,
            oldest: 1,
            banks: VecDeque::new(),
            oldest_bank: 0,
            spare_banks: Vec::new(),
            next: None,
            writers: Vec::new(),
            heads: Vec::new(),
            to_write_back: Vec::new(),
            loads: VecDeque::new(),
            stores: VecDeque::new(),
            displaced: Vec::new(),
        }
    }

    #[inline]
    pub fn for_one_region() -> Window<'r> {
        Window::new(&|_| None)
    }

    #[inline]
    pub fn enter(&mut self, region: &'r InterpretedRegion) {
        self.region = Some(region);
    }

    /// Runs until the executor's trace has retired. Gives the operation that ended it early, if one did.
    #[inline(never)]
    pub fn retire_trace<Sink: OperationSink>(
        &mut self,
        executor: &mut Executor<Sink>,
    ) -> Result<Option<(usize, Flow)>, Deadlock> {
        // NaT bits are not renamed, so code that has some runs in order.
        if executor.has_nat {
            self.squash_all(executor.cpu);
            return Ok(executor.run_bundles());
        }
        let start = self.region.and_then(|region| Position::start(region, executor.trace));
        let start = start.expect("the region has been entered, and has the trace");
        let is_launched = |(at, _): &(Position, Bank)| std::ptr::eq(at.region, start.region) && at.trace == start.trace;
        if !self.banks.front().is_some_and(is_launched) {
            self.restart(start, executor.cpu);
        }

        // A window that is mostly full, or in which one thing is mostly late, finds races that an even mixture seldom would.
        let random = &mut executor.cpu.interpreter.random;
        let favourites: [usize; 8] = std::array::from_fn(|_| random.usize(..ACTIONS.len()));
        if random.u8(..TRACES_IN_A_STRETCH) == 0 {
            self.depth = if random.u8(..DEEP_ONE_IN) == 0 { usize::MAX } else { SHALLOW };
        }
        'acting: loop {
            let first = favourites[executor.cpu.interpreter.random.usize(..favourites.len())];
            for action in (0..ACTIONS.len()).map(|step| ACTIONS[(first + step) % ACTIONS.len()]) {
                let has_acted = match action {
                    Action::Launch => self.launch(executor.cpu),
                    Action::Issue => self.issue(executor.cpu),
                    Action::WriteBack => self.write_back_any(executor.cpu),
                    Action::Retire => match self.retire(executor) {
                        Retired::Nothing => false,
                        Retired::Operation => true,
                        Retired::Trace(ended) => return Ok(ended),
                    },
                };
                if has_acted {
                    continue 'acting;
                }
            }
            let heads = self.heads.iter().map(|&age| self.slot(age));
            return Err(Deadlock::at(heads.map(|slot| (&slot.at.region.code, slot.op.index))));
        }
    }

    /// The age that the next operation to be launched will have.
    fn end(&self) -> Age {
        self.oldest + self.slots.len() as Age
    }

    fn slot(&self, age: Age) -> &Slot<'r> {
        &self.slots[(age - self.oldest) as usize]
    }

    fn slot_mut(&mut self, age: Age) -> &mut Slot<'r> {
        &mut self.slots[(age - self.oldest) as usize]
    }

    /// The operation, unless it has retired.
    fn in_flight(&self, age: Age) -> Option<&Slot<'r>> {
        self.slots.get(age.checked_sub(self.oldest)? as usize)
    }

    fn bank(&self, number: usize) -> &Bank {
        &self.banks[number - self.oldest_bank].1
    }
}

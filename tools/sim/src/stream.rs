//! What the models consume: translated code as [`Step`]s, and the order in which one thread executed them.

use std::ops::{Deref, Range};

use plait_frontend::ir::{Bank, Reg};
use plait_translator::StackEffect;
pub use plait_translator::Stream;
use plait_translator::label::Label;
use plait_translator::strand::MAX_STRANDS;
use serde::{Deserialize, Serialize};

use crate::marks::Marks;
use crate::timestamp::MAX_CLUSTERS;

/// No operation takes longer on any machine, even with a memory operand.
const LONGEST_LATENCY: u16 = 2000;

/// Code is moved up from where it was described, and must not wrap round.
const HIGHEST_ADDRESS: u64 = 1 << 62;

/// The next stretch of one thread's run.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Batch {
    /// These two extend the lists that earlier batches began.
    pub centres: Vec<CostCentre>,
    pub steps: Vec<Step>,
    pub ops: Vec<Executed>,
    /// Guest instructions completed, by the index of their cost centre.
    pub retired: Vec<(u32, u64)>,
    /// Whether it only keeps the caches and predictors warm, and is left out of the figures.
    pub is_uncounted: bool,
    pub then: BatchEnd,
}

impl Batch {
    pub fn instructions(&self) -> u64 {
        self.retired.iter().map(|&(_, count)| count).sum()
    }

    /// Makes it ready for the operations that come next.
    pub fn clear(&mut self) {
        self.centres.clear();
        self.steps.clear();
        self.ops.clear();
        self.retired.clear();
        self.then = BatchEnd::More;
    }
}

/// What follows a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum BatchEnd {
    #[default]
    More,
    /// Everything so far is timed, with nothing to look ahead to.
    Pause,
    /// The same, and then its steps are forgotten.
    NewCode,
    End,
    /// A system call, which may take any time.
    Calls,
    /// One that waits for another thread.
    Sleeps,
    /// One that starts another thread, or may wake one.
    Wakes,
}

/// What cycles are charged to.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CostCentre {
    /// The guest address of the region's head, unless the code is cold.
    pub region: Option<u64>,
    pub function: String,
    pub object: String,
}

/// One execution of a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Executed {
    pub step: u32,
    pub outcome: OpOutcome,
    /// The memory that it accessed or, if it is an indirect branch, the guest address that it went to.
    pub address: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpOutcome {
    Done,
    Taken,
    /// Its guard was 0, or it is an `ld.c` that found its entry.
    Skipped,
    /// It made its results NaT, or it is a `chk.v` that the recovery engine makes good.
    Deferred,
    Faulted,
}

/// One operation of a translation, with all that timing needs to know about it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// Where it lies in the modelled machine's memory. No two steps have the same.
    pub address: u64,
    pub centre: u32,
    pub sources: OperandList<7>,
    pub destinations: OperandList<3>,
    /// The part of the sources that it reads even when it is skipped.
    pub guard: Option<Operand>,
    /// The base of the address that it loads from.
    pub base: Option<Operand>,
    /// The cycles to its results, after any load.
    pub latency: u16,
    pub loads: bool,
    pub stores: bool,
    pub role: Role,
    /// The units that serve it, as a mask; those of them on its cluster; and the one that dispersal gives it.
    pub units: u32,
    pub local_units: u32,
    pub port: u32,
    /// Whether it follows a stop, or a point where dispersal must split the group.
    pub starts_cycle: bool,
    pub starts_bundle: bool,
    /// Its index in its trace.
    pub position: u16,
    pub strand: u8,
    pub cluster: u8,
    /// The positions of the operations whose tokens it reads.
    pub waits: Box<[u16]>,
    pub label: Label,
    pub branch: Option<Branch>,
    /// The runs of registers that it rotates.
    pub rotates: Box<[Range<u16>]>,
    pub stream: Option<Stream>,
    /// A trace file keeps this apart, because its first version has none.
    #[serde(skip)]
    pub in_window: InWindow,
    /// And this, which its first two versions lack.
    #[serde(skip)]
    pub detail: Detail,
}

/// What only some parts need to know of a step.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Detail {
    /// The sources that it needs only once its load is done. They are not among the others.
    pub late_sources: OperandList<5>,
    /// Whether it loads a vector or x87 register.
    pub is_float: bool,
    /// How many slots of its unit it takes, if one of its units can be held for more than one. Otherwise 0.
    pub slots: u8,
    pub stack: Option<StackEffect>,
    /// Whether it is a branch that is seldom taken.
    pub is_rare: bool,
    /// Whether it begins a hot trace that has a guest address, as a loop's iteration does.
    pub is_head: bool,
    pub carry: Carry,
    /// The size of the bundle that it starts, and how many literals that has.
    pub bundle_bytes: u8,
    pub literals: u8,
    pub marks: Marks,
    pub renaming: Renaming,
    /// Its instruction's address, and the operation in words if those are wanted.
    pub guest: u64,
    pub text: Box<str>,
}

/// What a core that renames registers need not wait for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Renaming {
    #[default]
    Nothing,
    /// It only copies a register.
    Copy,
    /// It reads these flags only to keep some of them.
    KeptFlags(Operand),
    /// It stores this, and needs it for nothing else.
    StoredValue(Operand),
}

/// How an operation passes on an integer. It lets a core find a loop's induction variables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Carry {
    #[default]
    None,
    /// Its first destination is this plus a constant.
    Sum(Operand, i32),
    Load,
    Store(Operand),
}

/// What a core that retires in order needs to know of a step, besides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InWindow {
    /// How many bytes it accesses.
    pub bytes: u8,
    pub starts: Start,
    pub upper_half: UpperHalfUse,
    /// How many of its operands are live-ins or results of its trace.
    pub renames: u8,
    /// How many of its destinations are accumulators or common registers.
    pub private_destinations: u8,
    /// Whether another strand may be waiting for one of its results.
    pub is_broadcast: bool,
}

/// The translator's [`UpperHalf`](plait_translator::strand::UpperHalf), without its registers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum UpperHalfUse {
    #[default]
    Unused,
    Kept,
    Copied,
    Needed,
}

/// When an operation may do its work: the translator's [`Execution`](plait_translator::strand::Execution).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Start {
    #[default]
    AtIssue,
    AtRetirement,
    AsBarrier,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    #[default]
    Plain,
    /// It waits for all that came before, and all that comes after waits for it.
    Barrier,
    /// It touches memory, and nothing waits for the data.
    Prefetch,
    /// `ld.s`, `ld.a` or `ld.sa`.
    Hoisted {
        is_speculative: bool,
        is_advanced: bool,
    },
    /// `ld.c`.
    Reload,
    CheckNat,
    CheckAlat,
    CheckValue,
    SpeculativeStore,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Branch {
    pub kind: BranchKind,
    /// Whether the profile says that it is usually taken.
    pub is_likely: bool,
    /// The guest's return address, if it is a call.
    pub returns_to: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BranchKind {
    Conditional,
    Jump,
    Indirect,
    Return,
    /// To the runtime or the kernel.
    Trap,
}

/// A register, with its synchronization bit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operand(u16);

impl Operand {
    /// Every index is below this, so that a table of this size needs no check of its bounds.
    pub const INDICES: usize = Reg::COUNT.next_power_of_two();
    const SYNCHRONIZES: u16 = 1 << 14;
    const FORWARDED: u16 = 1 << 15;

    pub fn new(reg: Reg) -> Operand {
        Operand(reg.index() as u16)
    }

    pub fn with_sync_bit(self, is_set: bool) -> Operand {
        Operand(self.0 | if is_set { Operand::SYNCHRONIZES } else { 0 })
    }

    /// Marks a source that is read a cycle late, as a branch reads its flags.
    pub fn with_forwarding(self, is_forwarded: bool) -> Operand {
        Operand(self.0 | if is_forwarded { Operand::FORWARDED } else { 0 })
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % Operand::INDICES
    }

    #[inline]
    pub fn is_accumulator(self) -> bool {
        Reg::from_index(self.index()).bank() == Bank::Accumulator
    }

    #[inline]
    pub fn has_sync_bit(self) -> bool {
        self.0 & Operand::SYNCHRONIZES != 0
    }

    #[inline]
    pub fn is_forwarded(self) -> bool {
        self.0 & Operand::FORWARDED != 0
    }
}

/// At most `N` operands, held in place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Operand>", into = "Vec<Operand>")]
pub struct OperandList<const N: usize> {
    count: u8,
    operands: [Operand; N],
}

impl<const N: usize> OperandList<N> {
    /// Unlike a loop over the slice, this unrolls into no more than a test and the work for each operand.
    #[inline(always)]
    pub fn each(&self, mut visit: impl FnMut(Operand)) {
        for index in 0..N {
            if index == usize::from(self.count) {
                break;
            }
            visit(self.operands[index]);
        }
    }
}

impl<const N: usize> Default for OperandList<N> {
    fn default() -> Self {
        OperandList { count: 0, operands: [Operand::default(); N] }
    }
}

impl<const N: usize> FromIterator<Operand> for OperandList<N> {
    fn from_iter<I: IntoIterator<Item = Operand>>(operands: I) -> Self {
        let mut list = OperandList::default();
        for (slot, operand) in list.operands.iter_mut().zip(operands) {
            *slot = operand;
            list.count += 1;
        }
        list
    }
}

impl<const N: usize> From<Vec<Operand>> for OperandList<N> {
    fn from(operands: Vec<Operand>) -> Self {
        operands.into_iter().collect()
    }
}

impl<const N: usize> From<OperandList<N>> for Vec<Operand> {
    fn from(list: OperandList<N>) -> Self {
        list.to_vec()
    }
}

impl<const N: usize> Deref for OperandList<N> {
    type Target = [Operand];

    #[inline]
    fn deref(&self) -> &[Operand] {
        &self.operands[..usize::from(self.count)]
    }
}

impl Step {
    /// The position of the accesses that stand for a repeated string operation, and come just before it.
    pub const PIECE: u16 = u16::MAX;

    /// The distinct registers that a scheduler waits for: its sources, and whatever it leaves as it was if it is skipped.
    pub fn awaited(&self) -> impl Iterator<Item = Operand> {
        let may_skip = self.guard.is_some() || self.role == Role::Reload;
        let all = move || self.sources.iter().chain(if may_skip { &self.destinations[..] } else { &[] }).copied();
        let is_first = move |at: usize, operand: Operand| all().take(at).all(|it| it.index() != operand.index());
        all().enumerate().filter_map(move |(at, operand)| is_first(at, operand).then_some(operand))
    }

    /// How many registers it awaits or reads late.
    pub(crate) fn source_count(&self) -> u32 {
        (self.awaited().count() + self.detail.late_sources.len()) as u32
    }

    /// Whether [`Executed::address`] means anything after this outcome.
    #[inline]
    pub fn has_address(&self, outcome: OpOutcome) -> bool {
        match outcome {
            OpOutcome::Done => self.loads || self.stores,
            OpOutcome::Taken => {
                self.branch.is_some_and(|branch| matches!(branch.kind, BranchKind::Indirect | BranchKind::Return))
            }
            _ => false,
        }
    }

    /// Whether the models can rely on it, given how many cost centres there are. One from a damaged file may not be.
    pub fn is_sound(&self, centres: usize) -> bool {
        let operands = self.sources.iter().chain(&*self.destinations).chain(&self.guard).chain(&self.base);
        operands.chain(&*self.detail.late_sources).all(|operand| operand.index() < Reg::COUNT)
            && self.rotates.iter().all(|run| run.start < run.end && usize::from(run.end) <= Reg::COUNT)
            && self.stream.is_none_or(|stream| stream.number < stream.count)
            && (self.centre as usize) < centres
            && self.latency <= LONGEST_LATENCY
            && self.address < HIGHEST_ADDRESS
            && self.units != 0
            && self.local_units != 0
            && usize::from(self.strand) < MAX_STRANDS
            && self.cluster < MAX_CLUSTERS
    }
}

//! Follows one thread's records of blocks and accesses: it counts the blocks, and runs the models.

use plait_frontend::call_events::{EventKind, EventTag};
use plait_frontend::instrument::BlockId;
use rustc_hash::FxHashMap;

use super::cache::Cache;
use super::predictor::Predictor;
use super::sites::{Access, TracedBlock};
use super::{Activity, Outcomes, Simulation, add_up};
use crate::call_graph::process::ProcessCalls;
use crate::call_graph::thread::CallEvent;
use crate::call_graph::{CallGraph, Costs, Place};
use crate::cpu::Record;
use crate::linux::lock;

#[derive(Clone, Copy, Default)]
struct BlockState {
    block: TracedBlock,
    executions: u64,
    mispredictions: u64,
}

struct Caches {
    instructions: Cache,
    data: Cache,
    last_level: Cache,
}

/// The block that the thread is in. Where the next one starts says which way it left.
#[derive(Clone, Copy, Default)]
struct OpenBlock {
    /// 0 for none.
    number: usize,
    /// The clock at its first instruction.
    clock: u64,
    is_counted: bool,
}

pub struct Tracer {
    caches: Option<Caches>,
    predictor: Option<Predictor>,
    open: OpenBlock,
    blocks: Vec<BlockState>,
    /// By site.
    accesses: Vec<Outcomes>,
    /// By block, and by the first byte that it has in a line.
    fetches: FxHashMap<(BlockId, u64), Outcomes>,
    /// How often a block completed only so many instructions.
    cuts: FxHashMap<(BlockId, u32), u64>,
}

impl Tracer {
    pub fn new(simulation: &Simulation) -> Tracer {
        let (open, blocks, accesses, fetches, cuts) = Default::default();
        let mut tracer = Tracer { caches: None, predictor: None, open, blocks, accesses, fetches, cuts };
        tracer.predictor = simulation.predictor.map(Predictor::new);
        tracer.empty_caches(simulation);
        tracer
    }

    pub fn empty_caches(&mut self, simulation: &Simulation) {
        let caches = simulation.caches.map(|geometries| geometries.map(Cache::new));
        self.caches = caches.map(|[instructions, data, last_level]| Caches { instructions, data, last_level });
    }

    /// Follows the records up to the first of another kind, and gives the rest. What it counts also goes to `note`.
    #[inline(always)]
    pub fn follow<'a>(
        &mut self,
        mut records: &'a [Record],
        is_counted: bool,
        graph: &CallGraph,
        mut note: impl FnMut(Activity, Outcomes),
    ) -> &'a [Record] {
        while let [record, later @ ..] = records {
            if record.event().is(EventKind::Access) && record.event() != EventTag::STACK_SWITCH {
                self.access(Access::of(record.event()), record.address, is_counted, &mut note);
            } else if record.event().is(EventKind::Block) {
                let open = OpenBlock { number: record.event().number() as usize, clock: record.clock, is_counted };
                self.begin_block(open, graph, &mut note);
            } else {
                break;
            }
            records = later;
        }
        records
    }

    #[inline(always)]
    fn access(&mut self, access: Access, address: u64, is_counted: bool, note: &mut impl FnMut(Activity, Outcomes)) {
        let Some(Caches { data, last_level, .. }) = &mut self.caches else { return };
        let last = address.wrapping_add(access.reach);
        let activity = if access.is_write { Activity::Write } else { Activity::Read };
        if access.site >= self.accesses.len() {
            grow(&mut self.accesses, access.site);
        }
        let mut count = |outcomes: Outcomes| {
            if is_counted {
                add_up(&mut self.accesses[access.site], &outcomes);
                note(activity, outcomes);
            }
        };
        if data.misses(address, last) {
            count([1, 1, last_level.misses(address, last).into()])
        } else {
            count([1, 0, 0])
        }
    }

    #[inline(always)]
    fn begin_block(&mut self, open: OpenBlock, graph: &CallGraph, note: &mut impl FnMut(Activity, Outcomes)) {
        if self.blocks.get(open.number).is_none_or(|state| state.block.bytes == 0) {
            self.learn_block(open.number, graph);
        }
        let state = &mut self.blocks[open.number];
        state.executions += u64::from(open.is_counted);
        let TracedBlock { start, bytes, .. } = state.block;
        let previous = std::mem::replace(&mut self.open, open);
        self.predict(previous, start, note);

        let Some(Caches { instructions, last_level, .. }) = &mut self.caches else { return };
        for line in instructions.line_of(start)..instructions.line_of(start + u64::from(bytes) - 1) + 1 {
            if instructions.misses_line(line) {
                let address = instructions.address_of(line).max(start);
                let outcomes = [0, 1, last_level.misses(address, address).into()];
                if open.is_counted {
                    add_up(self.fetches.entry((BlockId(open.number as u32), address)).or_default(), &outcomes);
                    note(Activity::Fetch, outcomes);
                }
            }
        }
    }

    /// The block has been left for `target`.
    #[inline(always)]
    fn predict(&mut self, left: OpenBlock, target: u64, note: &mut impl FnMut(Activity, Outcomes)) {
        let BlockState { block, mispredictions, .. } = &mut self.blocks[left.number];
        let (Some(predictor), Some(activity)) = (&mut self.predictor, block.branch) else { return };
        let address = block.start + u64::from(block.last_instruction);
        let was_wrong = match activity {
            Activity::Branch => predictor.mispredicts_branch(address, target != block.start + u64::from(block.bytes)),
            _ => predictor.mispredicts_target(address, target),
        };
        *mispredictions += u64::from(was_wrong & left.is_counted);
        if left.is_counted {
            note(activity, [1, was_wrong.into(), 0]);
        }
    }

    #[cold]
    fn learn_block(&mut self, number: usize, graph: &CallGraph) {
        grow(&mut self.blocks, number);
        self.blocks[number].block = lock(&graph.process).sites.block(BlockId(number as u32));
    }

    /// The thread has stopped with its clock at `now`, perhaps part way through a block. Unless it `goes_on` from there, the
    /// next block says nothing about a branch.
    pub fn stopped(&mut self, now: u64, goes_on: bool) {
        let OpenBlock { number, clock, is_counted } = self.open;
        let (block, completed) = (BlockId(number as u32), (now + 1).saturating_sub(clock));
        let is_cut = number != 0 && completed < self.blocks[number].block.length.into();
        if is_cut && is_counted {
            *self.cuts.entry((block, completed as u32)).or_default() += 1;
        }
        if is_cut || !goes_on {
            self.open = OpenBlock::default();
        }
    }

    pub fn move_into(&mut self, costs: &mut Costs, process: &ProcessCalls) {
        let mut add = |place: Place, outcomes: Outcomes| add_up(costs.events.entry(place).or_default(), &outcomes);
        for (site, outcomes) in self.accesses.iter_mut().enumerate().filter(|(_, outcomes)| outcomes[0] != 0) {
            add(process.sites.access(site), std::mem::take(outcomes));
        }
        for ((block, address), outcomes) in self.fetches.drain() {
            add(Place { function: process.function_of(block), address, activity: Activity::Fetch }, outcomes);
        }
        let mut unfinished: FxHashMap<BlockId, u64> = FxHashMap::default();
        for ((block, completed), times) in self.cuts.drain() {
            *unfinished.entry(block).or_default() += times;
            costs.corrections.cut_short(block, completed, times);
        }
        for (state, id) in self.blocks.iter_mut().zip((0..).map(BlockId)).filter(|(state, _)| state.executions != 0) {
            let BlockState { block, executions, mispredictions } = *state;
            *state = BlockState { block, ..BlockState::default() };
            costs.corrections.add_executions(id, executions);
            if let Some(activity) = block.branch {
                let address = block.start + u64::from(block.last_instruction);
                let branches = executions.saturating_sub(unfinished.get(&id).copied().unwrap_or(0));
                add(Place { function: process.function_of(id), address, activity }, [branches, mispredictions, 0]);
            }
        }
    }
}

/// Makes room for `index`.
#[cold]
fn grow<T: Clone + Default>(table: &mut Vec<T>, index: usize) {
    table.resize(table.len().max(index + 1), T::default());
}

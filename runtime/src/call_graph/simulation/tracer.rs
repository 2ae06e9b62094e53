//! Follows one thread's log: it counts the blocks, and runs the models.
//!
//! Only misses and mispredictions are counted one by one. The count of a block says how often its accesses and its branch
//! were made.

use std::cell::Cell;
use std::ops::Range;

use plait_frontend::instrument::BlockId;
use plait_frontend::ir::LogWrite;
use rustc_hash::FxHashMap;

use super::hierarchy::{CachedBlock, Hierarchy};
use super::predictor::Predictor;
use super::sites::TracedBlock;
use super::{Activity, AllOutcomes, Outcomes, Simulation, add_up};
use crate::call_graph::process::ProcessCalls;
use crate::call_graph::{CallGraph, Costs, Place};
use crate::cpu::Log;
use crate::linux::lock;

#[derive(Clone, Default)]
#[repr(C, align(32))]
pub(super) struct BlockState {
    pub cached: CachedBlock,
    pub block: TracedBlock,
    executions: u64,
    mispredictions: Cell<u64>,
    /// Its branch's, in the predictor.
    entry: u32,
    writes: u16,
    /// Its lines, among those of the caches.
    pub fetches: Range<u32>,
}

pub struct Tracer {
    caches: Option<Hierarchy>,
    predictor: Option<Predictor>,
    is_inclusive: bool,
    blocks: Vec<BlockState>,
    /// How often a block completed only so many instructions.
    cuts: FxHashMap<(BlockId, u32), u64>,
    last: Option<LastInstruction>,
}

/// The one that the thread stopped for. It has been counted, although the runtime may yet fail to complete it.
struct LastInstruction {
    block: BlockId,
    index: u32,
    /// With it.
    clock: u64,
}

impl Tracer {
    pub fn new(simulation: &Simulation) -> Tracer {
        Tracer {
            caches: simulation.caches.map(Hierarchy::new),
            predictor: simulation.predictor.map(Predictor::new),
            is_inclusive: simulation.is_inclusive,
            blocks: Vec::new(),
            cuts: FxHashMap::default(),
            last: None,
        }
    }

    pub fn empty_caches(&mut self) {
        self.caches.iter_mut().for_each(Hierarchy::empty);
    }

    /// Follows the log up to that clock, and leaves the rest in it. For an inclusive simulation, gives all that it has counted.
    pub fn follow(&mut self, log: &mut Log, until: u64, is_counted: bool, graph: &CallGraph) -> AllOutcomes {
        let mut all = AllOutcomes::default();
        let blocks = self.count_blocks(log, until, is_counted, graph);
        if let Some(caches) = &mut self.caches {
            log.addresses = caches.follow(blocks, &self.blocks, log.addresses, is_counted.then_some(&mut all));
        }
        if let Some(predictor) = &mut self.predictor {
            let next = log.blocks.first().map_or(log.next, |&next| self.blocks[next as usize].block.start);
            let mispredictions = predict(predictor, blocks, &self.blocks, next, is_counted);
            [all[Activity::Branch as usize][1], all[Activity::IndirectBranch as usize][1]] = mispredictions;
        }
        for &number in blocks.iter().filter(|_| self.is_inclusive) {
            let BlockState { block, writes, .. } = &self.blocks[number as usize];
            add_up(&mut all[Activity::Read as usize], &[(block.sites - writes).into()]);
            add_up(&mut all[Activity::Write as usize], &[(*writes).into()]);
            block.branch.inspect(|&activity| all[activity as usize][0] += 1);
        }
        if until == log.clock.end {
            let last = match (log.blocks, until - log.clock.start) {
                (&[number], completed @ 1..) => Some((number, completed as u32)),
                _ => blocks.last().map(|&number| (number, self.blocks[number as usize].block.length.into())),
            };
            if let Some((number, completed)) = last.filter(|_| is_counted) {
                self.last = Some(LastInstruction { block: BlockId(number), index: completed - 1, clock: until });
            }
            self.follow_unfinished(&std::mem::take(log), is_counted, &mut all);
        }
        all
    }

    /// Uncounts the last instruction, if the thread's clock says that it has been taken back.
    pub fn correct(&mut self, clock: u64) {
        let Some(LastInstruction { block, index, .. }) = self.last.take().filter(|last| last.clock > clock) else {
            return;
        };
        self.cuts.entry((block, index + 1)).and_modify(|times| *times -= 1);
        *self.cuts.entry((block, index)).or_default() += 1;
    }

    /// Takes the blocks that are complete by that clock from the log. They are then known, and so is the next.
    #[inline(never)]
    fn count_blocks<'a>(&mut self, log: &mut Log<'a>, until: u64, is_counted: bool, graph: &CallGraph) -> &'a [u32] {
        let (mut rest, mut left) = (log.blocks, until - log.clock.start);
        loop {
            let states = &mut self.blocks[..];
            // The length of a block that is not known is 0, which wraps.
            while let [number, later @ ..] = rest
                && let Some(state) = states.get_mut(*number as usize)
                && u64::from(state.block.length).wrapping_sub(1) < left
            {
                state.executions += u64::from(is_counted);
                (rest, left) = (later, left - u64::from(state.block.length));
            }
            let is_unknown = |&&number: &&u32| states.get(number as usize).is_none_or(|state| state.block.length == 0);
            let Some(&unknown) = rest.first().filter(is_unknown) else { break };
            self.learn_block(unknown, graph);
        }
        let complete = &log.blocks[..log.blocks.len() - rest.len()];
        (log.blocks, log.clock.start) = (rest, until - left);
        complete
    }

    #[cold]
    fn learn_block(&mut self, number: u32, graph: &CallGraph) {
        let process = lock(&graph.process);
        let (block, sites) = process.sites.block(BlockId(number));
        let branch = self.predictor.as_ref().zip(block.branch);
        let entry = branch.map_or(0, |(predictor, activity)| predictor.entry_for(block.branch_address(), activity));
        let writes = sites.iter().filter(|site| site.activity == Activity::Write).count() as u16;
        self.blocks.resize(self.blocks.len().max(number as usize + 1), BlockState::default());
        self.blocks[number as usize] = BlockState { block, entry, writes, ..BlockState::default() };
        if let Some(caches) = &mut self.caches {
            caches.add_block(&mut self.blocks[number as usize], sites);
        }
    }

    /// Follows the block, if there is one, in which the thread has stopped.
    fn follow_unfinished(&mut self, log: &Log, is_counted: bool, all: &mut AllOutcomes) {
        let (&[number], completed @ 1..) = (log.blocks, log.clock.end - log.clock.start) else { return };
        self.blocks[number as usize].executions += u64::from(is_counted);
        *self.cuts.entry((BlockId(number), completed as u32)).or_default() += u64::from(is_counted);
        let Some(caches) = &mut self.caches else { return };
        let mut addresses = Vec::new();
        for (site, &address) in caches.sites_of(&self.blocks[number as usize].block).iter().zip(log.addresses) {
            addresses.push(if u64::from(site.instruction) < completed { address } else { LogWrite::NO_ACCESS });
            add_up(&mut all[site.activity as usize], &[1]);
        }
        caches.follow(log.blocks, &self.blocks, &addresses, is_counted.then_some(all));
    }

    pub fn move_into(&mut self, costs: &mut Costs, process: &ProcessCalls) {
        let mut unfinished: FxHashMap<BlockId, u64> = FxHashMap::default();
        for ((block, completed), times) in self.cuts.drain() {
            *unfinished.entry(block).or_default() += times;
            costs.corrections.cut_short(block, completed, times);
        }
        for (state, id) in self.blocks.iter_mut().zip((0..).map(BlockId)).filter(|(state, _)| state.executions != 0) {
            let (executions, function) = (std::mem::take(&mut state.executions), process.function_of(id));
            costs.corrections.add_executions(id, executions);
            let mut add = |address: u64, activity: Activity, outcomes: Outcomes| {
                if outcomes != Outcomes::default() {
                    add_up(costs.events.entry(Place { function, address, activity }).or_default(), &outcomes);
                }
            };
            if let Some(activity) = state.block.branch {
                let branches = executions - unfinished.get(&id).copied().unwrap_or(0);
                add(state.block.branch_address(), activity, [branches, state.mispredictions.take(), 0]);
            }
            if let Some(caches) = &mut self.caches {
                caches.take_outcomes(state, executions, add);
            }
        }
    }
}

/// Predicts the branch of each block, of which the last is left for `next`. Says how many conditional and how many indirect
/// ones were mispredicted.
#[inline(never)]
fn predict(predictor: &mut Predictor, blocks: &[u32], states: &[BlockState], next: u64, is_counted: bool) -> [u64; 2] {
    let Some((&first, later)) = blocks.split_first() else { return [0; 2] };
    let (mut state, mut totals) = (&states[first as usize], [0; 2]);
    predictor.with_predictions(|predictor| {
        let mut leave = |BlockState { block, mispredictions, entry, .. }: &BlockState, target: u64| {
            let count = |total: &mut u64, was_wrong: bool| {
                *total += u64::from(was_wrong);
                mispredictions.set(mispredictions.get() + u64::from(was_wrong & is_counted));
            };
            if block.branch == Some(Activity::Branch) {
                count(&mut totals[0], predictor.mispredicts_branch(*entry, target != block.end()));
            } else if block.branch.is_some() {
                count(&mut totals[1], predictor.mispredicts_target(*entry, target));
            }
        };
        for following in later.iter().map(|&number| &states[number as usize]) {
            leave(std::mem::replace(&mut state, following), following.block.start);
        }
        leave(state, next);
    });
    totals
}

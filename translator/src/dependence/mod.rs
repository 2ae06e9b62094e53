//! The dependence graph of a trace. Any order of its operations that follows the edges means the same.
//!
//! Operations that may fault or leave are *commit points*. They stay in order, which keeps faults in guest order and
//! stores in x86's. Each one also *observes* the state that it would show: every guest register, and the temporaries
//! that its pending writes or its exit's target need. So a write to a guest register stays between the two commit
//! points around it, and code gets its freedom by being [renamed](crate::rewrite) into temporaries first.

mod alias;
mod liveness;
mod ordered;

use std::collections::VecDeque;
use std::ops::Range;

pub(crate) use alias::{AddressTracker, MemoryLocation, Overlap, constant_sum};
pub(crate) use liveness::Liveness;
use plait_frontend::ir::speculation::StoreBufferUse;
use plait_frontend::ir::{Access, Class, Effect, Op, Opcode, Reg, Region};

use crate::machine::{Demand, Machine};
use crate::op_list::{OpList, OpLists};
use crate::registers::{RegMap, RegSet};
use crate::timing::{before_load, flow_latency, result_latency};
use crate::x87::{StackMap, stack_operation};

/// How many earlier stores a load is compared with. It waits for all that are older.
const STORES_EXAMINED: usize = 16;

/// Why one operation comes before another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dependence {
    /// Read after write.
    Flow(Reg),
    /// Write after read.
    Anti(Reg),
    /// Write after write.
    Output(Reg),
    Memory,
    /// A commit point or a barrier.
    Order,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Edge {
    /// The earlier operation, counted from the start of the trace.
    pub from: u32,
    /// The least number of cycles between the two. At 0 they may share a group, in this order.
    pub latency: u32,
    pub kind: Dependence,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct OrderingRules {
    /// Loads keep their order, and one page may have two addresses.
    pub memory_is_shared: bool,
    /// Nothing crosses a branch.
    pub stays_in_blocks: bool,
}

/// Everything that a trace's graph depends on.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub region: &'a Region,
    pub liveness: &'a Liveness,
    pub machine: &'a Machine,
    pub rules: OrderingRules,
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub class: Class,
    pub demand: Demand,
    pub literal_halves: u32,
    /// The cycles until its results are ready.
    pub latency: u32,
    edges: Range<u32>,
}

/// What has happened to a register's current value.
#[derive(Clone, Copy, Default)]
struct DefUse {
    writer: Option<u32>,
    /// In [`Graph::readers`].
    readers: OpList,
    /// The last commit point that observed it, if it is a temporary.
    observer: Option<u32>,
}

/// The latest operations of each kind that later ones may have to follow.
#[derive(Clone, Copy, Default)]
struct Latest {
    commit: Option<u32>,
    /// Nothing crosses it.
    barrier: Option<u32>,
    locked: Option<u32>,
    load: Option<u32>,
    x87: StackMap,
}

#[derive(Clone, Default)]
pub(crate) struct Graph {
    pub nodes: Vec<Node>,
    edges: Vec<Edge>,
    def_uses: RegMap<DefUse>,
    readers: OpLists,
    addresses: AddressTracker,
    stores: Vec<(u32, MemoryLocation)>,
    /// The writers of guest registers since the last commit point.
    unobserved: Vec<u32>,
    /// The speculative loads since the last store.
    speculative_loads: Vec<u32>,
    /// The stores that are in the store buffer.
    unconfirmed: VecDeque<u32>,
    latest: Latest,
    /// The common registers, if the graph is for a machine that renames the others.
    common: Option<RegSet>,
}

/// Whether control never gets past the operation.
pub(crate) fn ends_trace(op: &Op) -> bool {
    let is_endless = || op.opcode == Opcode::CountedKernel && op.a.constant().is_some_and(|count| count != 0);
    op.guard.is_none() && (op.opcode == Opcode::Jump || is_endless())
}

pub(crate) fn is_commit_point(op: &Op) -> bool {
    op.exit.is_some() || op.may_fault()
}

impl Graph {
    /// The edges that lead to an operation. They all come from earlier ones.
    #[inline]
    pub fn edges_to(&self, op: usize) -> &[Edge] {
        let edges = &self.nodes[op].edges;
        &self.edges[edges.start as usize..edges.end as usize]
    }

    fn clear(&mut self) {
        self.nodes.clear();
        self.edges.clear();
        self.def_uses.clear();
        self.readers.clear();
        self.addresses.clear();
        self.stores.clear();
        self.unobserved.clear();
        self.speculative_loads.clear();
        self.unconfirmed.clear();
        self.latest = Latest::default();
        self.common = None;
    }

    pub fn build(&mut self, context: Context, ops: &[Op]) {
        self.clear();
        for (index, op) in (0..).zip(ops) {
            let first_edge = self.edges.len() as u32;
            let class = op.class();
            self.add_barrier_edges(context, index, op, class);
            self.add_flow_edges(context.machine, index, op);
            if let Some(usage) = StoreBufferUse::of(op) {
                self.add_store_buffer_edge(index, usage);
            }
            if op.accesses_memory() {
                self.add_memory_edges(context, index, op);
            }
            let previous_commit = self.latest.commit;
            if is_commit_point(op) {
                self.add_commit_edges(context, index, op);
            }
            self.add_overwrite_edges(context.machine, index, op, previous_commit);
            self.addresses.advance(op);
            let latency = if op.access == Access::Check { 0 } else { result_latency(context.machine, op, class) };
            self.add_node(context.machine, op, latency, first_edge);
        }
    }

    fn add_node(&mut self, machine: &Machine, op: &Op, latency: u32, first_edge: u32) {
        self.nodes.push(Node {
            class: op.class(),
            demand: Demand::of(op),
            literal_halves: machine.literal_halves(op),
            latency,
            edges: first_edge..self.edges.len() as u32,
        });
    }

    #[inline]
    fn add_edge(&mut self, from: Option<u32>, latency: u32, kind: Dependence) {
        if let Some(from) = from {
            self.edges.push(Edge { from, latency, kind });
        }
    }

    fn latency_of(&self, op: Option<u32>) -> u32 {
        op.map_or(0, |op| self.nodes[op as usize].latency)
    }

    fn add_barrier_edges(&mut self, context: Context, index: u32, op: &Op, class: Class) {
        let barrier = self.latest.barrier;
        self.add_edge(barrier, self.latency_of(barrier), Dependence::Order);
        let is_barrier = op.effect() == Effect::Barrier;
        if is_barrier || ends_trace(op) || (context.rules.stays_in_blocks && class == Class::Branch) {
            for earlier in (barrier.map_or(0, |barrier| barrier + 1)..index).map(Some) {
                self.add_edge(earlier, if is_barrier { self.latency_of(earlier).max(1) } else { 0 }, Dependence::Order);
            }
            self.latest.barrier = Some(index);
        }
        // These pass their values in the x87 stack, which no operand names.
        if let Some(operation) = stack_operation(op) {
            for producer in self.latest.x87.advance(index, op, operation).into_iter().map(Some) {
                self.add_edge(producer, self.latency_of(producer), Dependence::Order);
            }
        }
    }

    fn add_flow_edges(&mut self, machine: &Machine, index: u32, op: &Op) {
        op.reads().for_each(|reg| {
            let def_use = self.def_uses.at(reg);
            let writer = def_use.writer;
            self.readers.push(&mut def_use.readers, index);
            let latency = flow_latency(machine, self.latency_of(writer), reg, op);
            self.add_edge(writer, latency, Dependence::Flow(reg));
        });
    }

    /// Stores enter the buffer in order, and each before its confirmation.
    fn add_store_buffer_edge(&mut self, index: u32, usage: StoreBufferUse) {
        let earlier = match usage {
            StoreBufferUse::Enter => {
                self.unconfirmed.push_back(index);
                self.stores.last().map(|&(store, _)| store)
            }
            StoreBufferUse::Confirm => self.unconfirmed.pop_front(),
        };
        self.add_edge(earlier, 0, Dependence::Memory);
    }

    fn add_memory_edges(&mut self, context: Context, index: u32, op: &Op) {
        let location = self.addresses.location(op);
        if op.loads() {
            let store = match op.access {
                Access::Advanced | Access::SpeculativeAdvanced | Access::Check => self.latest.locked,
                _ => blocking_store(&self.stores, &location, context.rules).map(|(store, _)| store),
            };
            self.add_edge(store, self.latency_of(store), Dependence::Memory);
            if context.rules.memory_is_shared {
                let previous = self.latest.load.replace(index);
                self.add_edge(previous, 0, Dependence::Memory);
            }
            if !op.may_fault() {
                self.speculative_loads.push(index);
            }
        }
        if op.stores() {
            self.edges.extend(self.speculative_loads.drain(..).map(|from| Edge {
                from,
                latency: 0,
                kind: Dependence::Memory,
            }));
            self.stores.push((index, location));
        }
        if op.access == Access::Locked {
            self.latest.locked = Some(index);
        }
    }

    fn add_commit_edges(&mut self, context: Context, index: u32, op: &Op) {
        let previous = self.latest.commit.replace(index);
        self.add_edge(previous, 0, Dependence::Order);
        self.edges.extend(self.unobserved.drain(..).map(|from| Edge { from, latency: 0, kind: Dependence::Order }));
        let mut observe = |reg: Reg| {
            let def_use = self.def_uses.at(reg);
            // A later observer follows the first, and so needs no edge of its own.
            let is_first = def_use.observer.replace(index).is_none();
            let writer = if is_first { def_use.writer } else { None };
            self.add_edge(writer, 0, Dependence::Order);
        };
        if op.may_fault() {
            for write in context.region.pending_at(op.site) {
                observe(write.source);
            }
        }
        if let Some(live) = context.liveness.at_exit(context.region, op) {
            for reg in live.iter() {
                observe(reg);
            }
        }
    }

    fn add_overwrite_edges(&mut self, machine: &Machine, index: u32, op: &Op, previous_commit: Option<u32>) {
        let is_commit_point = self.latest.commit == Some(index);
        op.writes().for_each(|reg| {
            let old = self.overwrite(machine, index, op, reg);
            if !is_commit_point {
                self.add_edge(if reg.is_guest() { previous_commit } else { old.observer }, 0, Dependence::Order);
            }
        });
        if !is_commit_point && op.writes().any(Reg::is_guest) {
            self.unobserved.push(index);
        }
    }

    /// Orders a write after the writer and the readers of the register's old value, which it gives.
    #[inline]
    fn overwrite(&mut self, machine: &Machine, index: u32, writer: &Op, reg: Reg) -> DefUse {
        let other = |op: Option<u32>| op.filter(|&op| op != index);
        let old = std::mem::replace(self.def_uses.at(reg), DefUse { writer: Some(index), ..DefUse::default() });
        let latency = before_load(machine, self.latency_of(other(old.writer)), writer);
        self.add_edge(other(old.writer), latency.max(1), Dependence::Output(reg));
        let mut readers = old.readers;
        while let Some(reader) = self.readers.pop(&mut readers) {
            self.add_edge(other(Some(reader)), 0, Dependence::Anti(reg));
        }
        old
    }
}

/// The latest of `stores` that a load from `location` cannot be shown to miss.
pub(crate) fn blocking_store<T: Copy>(
    stores: &[(T, MemoryLocation)],
    location: &MemoryLocation,
    rules: OrderingRules,
) -> Option<(T, Overlap)> {
    stores.iter().rev().enumerate().find_map(|(age, (store, written))| {
        let overlap = if age >= STORES_EXAMINED {
            Overlap::Maybe
        } else if rules.memory_is_shared {
            written.overlap_if_shared(location)
        } else {
            written.overlap(location)
        };
        (overlap != Overlap::Never).then_some((*store, overlap))
    })
}

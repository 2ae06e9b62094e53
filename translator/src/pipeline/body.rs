//! A loop's body as a graph whose edges may span iterations.

use plait_frontend::ir::{Access, Bank, Class, Op, Opcode, Pending, Reg, Size};
use rustc_hash::FxHashMap;

use super::Loop;
use crate::dependence::is_commit_point;
use crate::machine::Demand;
use crate::registers::RegSet;
use crate::rewrite::{RegionEditor, RenameOptions, copy};
use crate::streams::strided_loads;
use crate::timing::{flow_latency, result_latency};

/// One result of one operation that has no guard. Those with guards may then change it in place.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Definition {
    pub op: usize,
    pub name: Reg,
}

/// Where a temporary that an operation uses gets its contents.
#[derive(Clone, Copy)]
pub(super) struct Use {
    pub name: Reg,
    pub value: Definition,
    /// The last operation that may have written it.
    writer: usize,
    /// How many iterations earlier the value was made.
    pub distance: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub from: usize,
    pub to: usize,
    pub latency: u32,
    pub distance: u32,
}

impl Edge {
    /// The least that `to` may issue after `from`, each counted from the start of its own iteration.
    pub fn gap(&self, interval: u32) -> i64 {
        i64::from(self.latency) - i64::from(self.distance * interval)
    }
}

pub(super) struct Body {
    /// Without the jump that closes the loop. Each exit leads to a trace of its own, which restores guest state.
    pub ops: Vec<Op>,
    pub demands: Vec<Demand>,
    /// For each operation: what it reads or changes in place, and what a fault or its exit would show.
    pub uses: Vec<Vec<Use>>,
    pub edges: Vec<Edge>,
    /// The guest registers that the loop changes, each with its value at the end of an iteration.
    pub results: Vec<(Reg, Definition)>,
}

impl Body {
    /// There is none if renaming had to write a guest register before the end.
    pub fn new(editor: &RegionEditor, source: &Loop, options: &RenameOptions) -> Option<Body> {
        let (_, renamed) = editor.body(source.trace).split_last()?;
        let writes_home = |op: &Op| op.writes().any(|reg| !options.pool.contains(reg));
        let (main, write_back) = renamed.split_at(renamed.iter().position(writes_home)?);
        let mut demands: Vec<Demand> = main.iter().map(Demand::of).collect();
        if options.reads_buffer {
            for load in streams(source, renamed).filter(|&load| load < main.len()) {
                demands[load] = demands[load].for_stream();
            }
        }
        let (ops, demands) =
            with_private_destinations(editor, source, main.iter().copied().zip(demands)).into_iter().unzip();
        let mut body = Body { ops, demands, uses: Vec::new(), edges: Vec::new(), results: Vec::new() };
        for copy in write_back {
            body.add_result(copy)?;
        }
        body.find_uses(editor, source)?;
        body.connect_values(options);
        body.connect_effects(options);
        Some(body)
    }

    /// Every value that the loop makes.
    pub fn definitions(&self) -> impl Iterator<Item = Definition> {
        let definers = self.ops.iter().enumerate().filter(|(_, definer)| definer.guard.is_none());
        definers.flat_map(|(op, definer)| definer.writes().map(move |name| Definition { op, name }))
    }

    /// Whether it has a use for predicates of its own.
    pub fn is_predicated(&self) -> bool {
        self.ops.iter().any(|op| op.guard.is_some() || op.writes().any(|reg| reg.bank() == Bank::Predicate))
    }

    /// `copy` writes a guest register at the end of an iteration.
    fn add_result(&mut self, copy: &Op) -> Option<()> {
        let home = copy.dst.reg().filter(|reg| reg.is_guest() && !is_commit_point(copy) && copy.guard.is_none())?;
        let defined = self.definitions().filter(|value| copy.b == value.name.into() && !value.name.is_guest()).last();
        // A value that two registers share needs a first iteration's worth of each.
        let value = match defined {
            Some(defined) if self.results.iter().all(|(_, other)| *other != defined) => defined,
            _ => {
                self.ops.push(*copy);
                self.demands.push(Demand::of(copy));
                Definition { op: self.ops.len() - 1, name: home }
            }
        };
        self.results.push((home, value));
        Some(())
    }

    fn find_uses(&mut self, editor: &RegionEditor, source: &Loop) -> Option<()> {
        let mut current: FxHashMap<Reg, Use> = FxHashMap::default();
        for carried in &source.carried {
            let &(_, value) = self.results.iter().find(|(home, _)| *home == carried.home)?;
            let writer = self.ops.iter().rposition(|op| op.writes().any(|reg| reg == value.name))?;
            current.insert(carried.name, Use { name: carried.name, value, writer, distance: 1 });
        }
        for (index, op) in self.ops.iter().enumerate() {
            let changed = op.writes().filter(|_| op.guard.is_some());
            self.uses.push(needed(editor, op).chain(changed).filter_map(|name| current.get(&name).copied()).collect());
            for name in op.writes().filter(|name| !name.is_guest()) {
                let value = if op.guard.is_some() { current.get(&name)?.value } else { Definition { op: index, name } };
                current.insert(name, Use { name, value, writer: index, distance: 0 });
            }
        }
        Some(())
    }

    fn connect_values(&mut self, options: &RenameOptions) {
        for (to, (op, uses)) in self.ops.iter().zip(&self.uses).enumerate() {
            for &Use { name, writer: from, distance, .. } in uses {
                let full = result_latency(options.machine, &self.ops[from], self.ops[from].class());
                let latency = if op.guard.is_some() && op.writes().any(|reg| reg == name) {
                    full
                } else if op.reads().any(|reg| reg == name) {
                    flow_latency(options.machine, full, name, op)
                } else {
                    0
                };
                self.edges.push(Edge { from, to, latency, distance });
            }
        }
    }

    fn connect_effects(&mut self, options: &RenameOptions) {
        let store_latency = options.machine.latency(Class::Store);
        self.connect(is_commit_point, is_commit_point, 0);
        self.connect(Op::stores, |op| op.loads() && op.access != Access::SpeculativeAdvanced, store_latency);
        if options.rules.memory_is_shared {
            self.connect(Op::loads, Op::loads, 0);
        }
    }

    /// Makes each `follower` wait for the nearest `leader` before it, which may be in the iteration before.
    fn connect(&mut self, leader: impl Fn(&Op) -> bool, follower: impl Fn(&Op) -> bool, latency: u32) {
        let Some(last) = self.ops.iter().rposition(&leader) else { return };
        let mut from = last;
        let mut distance = 1;
        for (to, op) in self.ops.iter().enumerate() {
            if follower(op) {
                self.edges.push(Edge { from, to, latency, distance });
            }
            if leader(op) {
                from = to;
                distance = 0;
            }
        }
    }
}

/// What an operation reads, and what a fault or its exit would show.
fn needed<'a>(editor: &'a RegionEditor, op: &Op) -> impl Iterator<Item = Reg> + use<'a> {
    let pending = if op.may_fault() { editor.region.pending_at(op.site) } else { &[] };
    let compensation = editor.successor(op).map_or(&[][..], |trace| editor.body(trace));
    op.reads().chain(pending.iter().map(|write| write.source)).chain(compensation.iter().flat_map(Op::reads))
}

/// The positions of the strided loads in a renamed loop.
fn streams(source: &Loop, renamed: &[Op]) -> impl Iterator<Item = usize> {
    let carried = source.carried.iter().map(|it| copy(Pending { guest: it.name, source: it.home, addend: 0 }));
    let whole: Vec<Op> = carried.chain(renamed.iter().copied()).collect();
    strided_loads(&whole, None).into_iter().map(|(position, _)| position - source.carried.len())
}

/// Makes sure that a guarded operation changes only a value of its own iteration, which nothing has used yet.
fn with_private_destinations(
    editor: &RegionEditor,
    source: &Loop,
    ops: impl Iterator<Item = (Op, Demand)>,
) -> Vec<(Op, Demand)> {
    let (mut named, mut unused) = (RegSet::default(), RegSet::default());
    named.extend(source.carried.iter().map(|carried| carried.name));
    let mut result = Vec::new();
    for (op, demand) in ops {
        for name in op.writes().filter(|&name| op.guard.is_some() && !unused.contains(name)) {
            let first = match name {
                _ if named.contains(name) => copy(Pending { guest: name, source: name, addend: 0 }),
                // It has no old value, but must not be left with the NaT of an earlier iteration.
                _ if name.is_vector() => copy(Pending { guest: name, source: Bank::Vector.reg(0), addend: 0 }),
                _ => Op::new(Opcode::Move, Size::B64).to(name).b(0),
            };
            result.push((Op { site: op.site, ..first }, Demand::of(&first)));
        }
        needed(editor, &op).for_each(|name| unused.remove(name));
        unused.extend(op.writes());
        named.extend(op.writes());
        result.push((op, demand));
    }
    result
}

//! A loop's body as a graph whose edges may span iterations.

use plait_frontend::ir::{Access, Class, Op, Reg};
use rustc_hash::FxHashMap;

use super::Loop;
use crate::bundle::is_forwarded;
use crate::dependence::is_commit_point;
use crate::rewrite::{RegionEditor, RenameOptions};
use crate::timing::result_latency;

/// One result of one operation.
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
    pub classes: Vec<Class>,
    /// For each operation: what it reads, and what a fault or its exit would show.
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
        let mut ops = main.to_vec();
        let mut results: Vec<(Reg, Definition)> = Vec::new();
        for copy in write_back {
            let home = copy.dst.reg().filter(|reg| reg.is_guest() && !is_commit_point(copy))?;
            let defined = copy.b.reg().and_then(|name| Some(Definition { op: last_writer(main, name)?, name }));
            // A value that two registers share needs a first iteration's worth of each.
            let value = match defined {
                Some(defined) if results.iter().all(|(_, other)| *other != defined) => defined,
                _ => {
                    ops.push(*copy);
                    Definition { op: ops.len() - 1, name: home }
                }
            };
            results.push((home, value));
        }

        let result_of = |home: Reg| results.iter().find(|(reg, _)| *reg == home).map(|&(_, value)| value);
        let carried = source.carried.iter().map(|carried| Some((carried.name, (result_of(carried.home)?, 1))));
        let mut current: FxHashMap<Reg, (Definition, u32)> = carried.collect::<Option<_>>()?;
        let mut body =
            Body { classes: ops.iter().map(Op::class).collect(), ops, uses: Vec::new(), edges: Vec::new(), results };
        for (index, op) in body.ops.iter().enumerate() {
            let pending = if op.may_fault() { editor.region.pending_at(op.site) } else { &[] };
            let compensation = editor.successor(op).map_or(&[][..], |trace| editor.body(trace));
            let observed = pending.iter().map(|write| write.source).chain(compensation.iter().flat_map(Op::reads));
            let known = op.reads().chain(observed).filter_map(|name| Some((name, *current.get(&name)?)));
            body.uses.push(known.map(|(name, (value, distance))| Use { name, value, distance }).collect());
            current.extend(
                op.writes().filter(|name| !name.is_guest()).map(|name| (name, (Definition { op: index, name }, 0))),
            );
        }
        body.connect_values(options);
        body.connect_effects(options);
        Some(body)
    }

    fn connect_values(&mut self, options: &RenameOptions) {
        for (to, (op, uses)) in self.ops.iter().zip(&self.uses).enumerate() {
            for &Use { name, value: Definition { op: from, .. }, distance } in uses {
                let full = result_latency(options.machine, &self.ops[from], self.classes[from]);
                let is_read = op.reads().any(|reg| reg == name);
                let latency = if is_read { full - u32::from(is_forwarded(name, op)) } else { 0 };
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

fn last_writer(ops: &[Op], name: Reg) -> Option<usize> {
    ops.iter().rposition(|op| op.writes().any(|reg| reg == name))
}

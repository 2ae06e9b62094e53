//! Basic-block versioning: a place in the source gets a lowered trace for each state in which control comes there.

use std::collections::VecDeque;

use plait_frontend::ir::{Call, Exit, Op, Opcode, Operand, Size, Target, Trace, TraceId};
use rustc_hash::FxHashMap;

use super::knowledge::Knowledge;
use super::{Lowering, Unlowerable};
use crate::host::liveness::ends_trace;

/// The most versions of one place, beside the one that knows nothing. A kernel needs one more than it has stages.
const MOST_VERSIONS: usize = 12;
/// Once the lowered code is twice as long as the source and this much more, it gets no more versions.
const EXTRA_OPERATIONS: usize = 1000;

/// An operation of the source, or the end of its trace.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place {
    pub trace: TraceId,
    pub op: usize,
}

impl Default for Place {
    fn default() -> Place {
        Place { trace: TraceId(0), op: 0 }
    }
}

impl Place {
    pub fn next(self) -> Place {
        Place { op: self.op + 1, ..self }
    }
}

/// A lowered trace. Until they are laid out, exits name these by their indices.
struct Draft {
    trace: Trace,
    ops: Vec<Op>,
    /// Where it starts and what is known there, until it has been lowered.
    start: Option<(Place, Knowledge)>,
}

#[derive(Default)]
pub struct Versions {
    drafts: Vec<Draft>,
    by_place: FxHashMap<Place, Vec<(Knowledge, TraceId)>>,
    /// The drafts that are not on the straight path from a guest address. Each is after the one that first led to it.
    aside: VecDeque<TraceId>,
    operations: usize,
}

impl Versions {
    fn add(&mut self, trace: Trace, ops: Vec<Op>, start: Option<(Place, Knowledge)>) -> TraceId {
        self.operations += ops.len();
        self.drafts.push(Draft { trace, ops, start });
        TraceId(self.drafts.len() as u32 - 1)
    }

    fn find(&self, place: Place, known: &Knowledge) -> Option<TraceId> {
        self.by_place.get(&place)?.iter().find(|(other, _)| other == known).map(|&(_, draft)| draft)
    }
}

fn inner_trace(weight: u32) -> Trace {
    Trace { ops: 0..0, guest: None, is_entry: false, weight }
}

impl Lowering<'_> {
    pub(super) fn lower_versions(&mut self) {
        let ids = (0..self.source.traces.len() as u32).map(TraceId);
        let whole: Vec<_> = ids.filter(|&id| id.0 == 0 || self.source[id].guest.is_some()).collect();
        let mut straight: VecDeque<_> = whole.into_iter().map(|id| self.whole_version(id)).collect();
        let mut order = Vec::new();
        let mut is_placed = Vec::new();
        while let Some(id) = straight.pop_front().or_else(|| self.versions.aside.pop_front()) {
            is_placed.resize(self.versions.drafts.len(), false);
            if std::mem::replace(&mut is_placed[id.0 as usize], true) {
                continue;
            }
            order.push(id);
            if let Some((place, known)) = self.versions.drafts[id.0 as usize].start.take() {
                (self.place, self.known, self.weight) =
                    (place, known, self.versions.drafts[id.0 as usize].trace.weight);
                self.trace();
                self.versions.operations += self.ops.len();
                self.versions.drafts[id.0 as usize].ops = std::mem::take(&mut self.ops);
            }
            if let Some(sequel) = self.sequel_of(id) {
                straight.push_front(sequel);
            }
        }
        self.lay_out(&order);
    }

    /// The inner trace that is best laid out just after a draft.
    fn sequel_of(&self, id: TraceId) -> Option<TraceId> {
        let last = self.versions.drafts[id.0 as usize].ops.last()?;
        let Target::Trace(next) = self.lowered.region[last.exit?].target else { return None };
        self.versions.drafts[next.0 as usize].trace.guest.is_none().then_some(next)
    }

    fn lay_out(&mut self, order: &[TraceId]) {
        let region = &mut self.lowered.region;
        let mut positions = vec![TraceId(0); self.versions.drafts.len()];
        for &id in order {
            let Draft { trace, ops, .. } = &self.versions.drafts[id.0 as usize];
            let start = region.ops.len() as u32;
            region.ops.extend(ops);
            positions[id.0 as usize] = region.add_trace(Trace { ops: start..region.ops.len() as u32, ..*trace });
        }
        for Exit { target, call, .. } in &mut region.exits {
            let target = if let Target::Trace(trace) = target { Some(trace) } else { None };
            for trace in target.into_iter().chain(call.as_mut().and_then(|call| call.continuation.as_mut())) {
                *trace = positions[trace.0 as usize];
            }
        }
    }

    fn head_of(&self, trace: TraceId) -> Place {
        Place { trace, op: self.source[trace].ops.start as usize }
    }

    /// The version of a trace in which nothing is known.
    fn whole_version(&mut self, trace: TraceId) -> TraceId {
        self.version(self.head_of(trace), Knowledge::default(), self.source[trace].clone())
    }

    fn version(&mut self, place: Place, known: Knowledge, trace: Trace) -> TraceId {
        self.versions.find(place, &known).unwrap_or_else(|| {
            let id = self.versions.add(trace, Vec::new(), Some((place, known.clone())));
            self.versions.by_place.entry(place).or_default().push((known, id));
            self.versions.aside.push_back(id);
            id
        })
    }

    pub(super) fn has_left(&self) -> bool {
        self.ops.last().is_some_and(ends_trace)
    }

    /// Ends the lowered trace with a jump to a place in the source.
    pub(super) fn go_to(&mut self, place: Place, weight: u32) {
        let jump = Op::new(Opcode::Jump, Size::B64);
        if place.op == self.source[place.trace].ops.end as usize {
            let target = Target::Trace(TraceId(place.trace.0 + 1));
            return self.leave(jump, Exit { weight, ..Exit::to(target) });
        }
        self.known.retain(&self.values.before(self.source, place.op), &self.entries.before(self.source, place.op));
        self.go_to_version(place, weight, weight);
    }

    fn go_to_version(&mut self, place: Place, weight: u32, trace_weight: u32) {
        let has_room = self.versions.by_place.get(&place).map_or(0, Vec::len) < MOST_VERSIONS
            && self.versions.operations < 2 * self.source.ops.len() + EXTRA_OPERATIONS;
        if !has_room && self.versions.find(place, &self.known).is_none() {
            if let Some(load) = self.known.entries.first().map(|entry| entry.load) {
                let here = std::mem::replace(&mut self.place, place);
                self.deoptimise(Some(load));
                return self.place = here;
            }
            self.settle_all_flags();
            self.known = Knowledge::default();
        }
        let version = self.version(place, self.known.clone(), inner_trace(trace_weight));
        self.jump(Op::new(Opcode::Jump, Size::B64), Exit { weight, ..Exit::to(Target::Trace(version)) });
    }

    /// Ends the lowered trace with `jump`, which takes an exit of the source.
    pub(super) fn leave(&mut self, jump: Op, exit: Exit) {
        self.known.retain(self.values.at(exit.target), self.entries.at(exit.target));
        if let (Target::Trace(trace), None) = (exit.target, exit.call)
            && self.source[trace].guest.is_none()
        {
            return match self.source[trace].ops.is_empty() {
                true => self.go_to(self.head_of(trace), exit.weight),
                false => self.go_to_version(self.head_of(trace), exit.weight, self.source[trace].weight),
            };
        }
        self.settle_all_flags();
        self.jump_to_whole(jump, exit);
    }

    fn jump_to_whole(&mut self, jump: Op, Exit { target, call, weight }: Exit) {
        let target = if let Target::Trace(trace) = target { Target::Trace(self.whole_version(trace)) } else { target };
        let call = call.map(|call| Call { continuation: call.continuation.map(|it| self.whole_version(it)), ..call });
        self.jump(jump, Exit { target, call, weight });
    }

    fn jump(&mut self, jump: Op, exit: Exit) {
        let exit = Some(self.lowered.region.add_exit(exit));
        self.emit(Op { exit, ..jump });
    }

    /// `br.call` and `br.ret`. The frames name traces of the source, so that the EPIC core can take them over.
    pub(super) fn change_frame(&mut self, op: Op) -> Result<(), Unlowerable> {
        let exit = self.source[op.exit.expect("a frame's branch has an exit")];
        self.settle_all_flags();
        if op.opcode == Opcode::ReturnFrame {
            self.jump_to_whole(op, exit);
            return Ok(());
        }
        let continuation = TraceId(self.place.trace.0 + 1);
        let call = Some(Call { return_address: 0, continuation: Some(continuation) });
        self.jump_to_whole(op.a(i64::from(continuation.0)), Exit { call, ..exit });
        Ok(())
    }

    /// Emits `test`, whose exit leads to what `side` lowers. That must end its trace.
    pub(super) fn branch(&mut self, test: Op, weight: u32, side: impl FnOnce(&mut Self)) {
        let (ops, known, waiting) = (std::mem::take(&mut self.ops), self.known.clone(), self.versions.aside.len());
        side(self);
        let side_ops = std::mem::replace(&mut self.ops, ops);
        self.known = known;
        self.weight = self.weight.saturating_sub(weight);
        let exit = match side_ops[..] {
            [Op { opcode: Opcode::Jump, b: Operand::None, exit: Some(exit), .. }] => exit,
            _ => {
                let id = self.versions.add(inner_trace(weight), side_ops, None);
                self.versions.aside.insert(waiting, id);
                self.lowered.region.add_exit(Exit { weight, ..Exit::to(Target::Trace(id)) })
            }
        };
        let site = if test.may_fault() { test.site } else { self.source.ops[self.place.op].site };
        self.ops.push(Op { site, exit: Some(exit), ..test });
    }
}

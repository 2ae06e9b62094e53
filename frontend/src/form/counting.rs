//! Makes translated code count its instructions, and note each passage from one function to another.
//!
//! A block is a *run*: one [`Opcode::Tally`] at its head counts all its instructions in advance. If the thread stops at
//! one of the run's sites, the runtime takes back the instructions that were not reached, and any note of the last.

use std::ops::Range;

use super::Code;
use super::block::Block;
use super::notes::{Kind, Passage, Subject};
use crate::ir::{Bank, Effect, Exit, Op, Opcode, Operand, Region, Site, SiteId, Size, Target};
use crate::lift::LiftOptions;

/// What counted code needs from the runtime.
pub trait Census {
    /// The extent of the function at `address`. It is shorter than 2 GB.
    fn function_at(&mut self, address: u64) -> Range<u64>;

    /// Whether the function at `address` only passes calls on.
    fn is_stub(&mut self, address: u64) -> bool;

    /// Numbers a run of instructions, from 1 up. The sites that have no length are not among them.
    fn add_run(&mut self, sites: &[Site]) -> u32;

    fn add_passage(&mut self, passage: Passage) -> u32;

    /// Whether runs are to be noted, in order with the calls, and not given counters.
    fn notes_runs(&self) -> bool;
}

/// As [`Block::lift`], but the block also ends with its function.
pub(super) fn lift(
    code: &mut impl Code,
    start: u64,
    function: Range<u64>,
    options: &LiftOptions,
    stop: impl Fn(u32, u64) -> bool,
    region: &mut Region,
) -> Block {
    let (first_op, first_site) = (region.ops.len(), region.sites.len());
    let block = Block::decode(code, start, options, |count, next| next >= function.end || stop(count, next), region);
    let sites = &mut region.sites[first_site..];
    let (Some(census), Some(last)) = (code.census(), sites.iter().rposition(|site| site.length > 0)) else {
        return block;
    };
    let (count, number) = (sites.iter().filter(|site| site.length > 0).count(), census.add_run(sites));
    sites.iter_mut().for_each(|site| site.run = number);

    let (last, notes_runs) = (SiteId((first_site + last) as u32), census.notes_runs());
    Run { region, census, first_op, last, function }.note_ending(block.falls_to);
    let site = region.add_site(Site::new(start, 0));
    let tally = Op { site, ..Op::new(Opcode::Tally, Size::B64).b(count as i64) };
    if notes_runs {
        region.ops.splice(first_op..first_op, [Op { site, ..Subject::new(Kind::Run, number).note() }, tally]);
    } else {
        region.ops.insert(first_op, tally.a(i64::from(number)));
    }
    block
}

fn is_event(exit: &Exit) -> bool {
    matches!(exit.target, Target::Event(_))
}

/// A block at the end of a region's operations.
struct Run<'a> {
    region: &'a mut Region,
    census: &'a mut dyn Census,
    first_op: usize,
    /// Its last instruction.
    last: SiteId,
    function: Range<u64>,
}

impl Run<'_> {
    /// Notes the ways in which the block leaves its function.
    fn note_ending(&mut self, falls_to: Option<u64>) {
        let transfer = self.last_instruction().last().filter(|op| op.effect() == Effect::Control);
        let Some((&op, exit)) = transfer.and_then(|op| Some((op, self.region[op.exit?]))) else {
            if let Some(note) = self.jump_out(falls_to) {
                self.insert_early(note);
            }
            return;
        };
        let note = match (exit.target, op.opcode) {
            (Target::Guest(target), _) if exit.call.is_some() => Some(self.note(Kind::Call, Some(target))),
            (Target::Indirect, _) if exit.call.is_some() => Some(self.note(Kind::IndirectCall, None).a(op.b)),
            (Target::Return, _) => Some(self.note(Kind::Return, None).a(op.b)),
            (Target::Indirect, _) => Some(self.indirect_jump(op)),
            (Target::Guest(target), Opcode::Jump) => self.jump_out(Some(target)),
            (Target::Guest(target), Opcode::Branch(condition)) if self.last_instruction().len() == 1 => {
                for (to, when) in [(Some(target), condition), (falls_to, condition.opposite())] {
                    if let Some(note) = self.jump_out(to) {
                        self.insert_late(Op { opcode: Opcode::NoteIf(when), flags_in: op.flags_in, ..note });
                    }
                }
                None
            }
            (Target::Guest(target), _) if self.is_repeating(target) => {
                let subject = Subject::new(Kind::Repeat, self.region[self.last].run);
                return self.insert_late(subject.note_unless_within(0..1).a(op.a));
            }
            _ => None,
        };
        note.into_iter().for_each(|note| self.insert_early(note));
    }

    fn subject(&mut self, kind: Kind, target: Option<u64>) -> Subject {
        let last = &self.region[self.last];
        Subject::new(
            kind,
            self.census.add_passage(Passage { source: last.address + u64::from(last.length) - 1, target }),
        )
    }

    fn note(&mut self, kind: Kind, target: Option<u64>) -> Op {
        self.subject(kind, target).note()
    }

    fn jump_out(&mut self, target: Option<u64>) -> Option<Op> {
        target.is_some_and(|target| !self.function.contains(&target)).then(|| self.note(Kind::Jump, target))
    }

    /// Most of these dispatch within their function, so the note is made only if the target is outside. A stub's seldom do.
    fn indirect_jump(&mut self, jump: Op) -> Op {
        let target = jump.b.reg().unwrap_or_else(|| {
            let taken = self.last_instruction().iter().flat_map(Op::writes).filter(|reg| reg.bank() == Bank::Integer);
            let free = taken.map(|reg| reg.number() + 1).fold(Bank::Integer.first_temporary(), usize::max);
            let loaded = Bank::Integer.reg(free);
            self.region.ops.pop();
            self.region.ops.push(jump.b(loaded).at(Default::default()));
            self.insert_late(Op::new(Opcode::Move, Size::B64).to(loaded).b(jump.b).at(jump.address));
            loaded
        });
        let subject = self.subject(Kind::IndirectJump, None);
        let is_stub = self.census.is_stub(self.function.start);
        if is_stub { subject.note() } else { subject.note_unless_within(self.function.clone()) }.a(target)
    }

    /// Whether the block ends with one element of a string instruction. `loop` can also branch to itself, but loads nothing.
    fn is_repeating(&self, target: u64) -> bool {
        target == self.region[self.last].address && self.last_instruction().iter().any(Op::may_fault)
    }

    fn last_instruction(&self) -> &[Op] {
        let ops = &self.region.ops[self.first_op..];
        &ops[ops.len() - ops.iter().rev().take_while(|op| op.site == self.last).count()..]
    }

    /// A note goes as early in the last instruction as its value allows, so that the instruction can still be run again.
    fn insert_early(&mut self, note: Op) {
        let is_value = |op: &Op| note.a != Operand::None && op.dst == note.a;
        let after = self.last_instruction().iter().rev().take_while(|op| !is_value(op)).count();
        self.region.ops.insert(self.region.ops.len() - after, Op { site: self.last, ..note });
    }

    /// Adds an operation just before the block's branch.
    fn insert_late(&mut self, op: Op) {
        self.region.ops.insert(self.region.ops.len() - 1, Op { site: self.last, ..op });
    }
}

/// Gives a counter to each jump that follows a branch, so that the counts say how often every exit was taken.
pub(super) fn count_exits(census: &mut dyn Census, region: &mut Region) {
    let mut has_branched = false;
    rebuild(region, |op, region| {
        let branches = op.exit.is_some_and(|exit| !is_event(&region[exit]));
        if has_branched && branches && op.opcode == Opcode::Jump && !census.notes_runs() {
            let tally = Op::new(Opcode::Tally, Size::B64).a(i64::from(census.add_run(&[])));
            region.ops.push(Op { site: op.site, ..tally });
        }
        has_branched = if branches { op.opcode != Opcode::Jump } else { has_branched && op.opcode != Opcode::Tally };
        region.ops.push(op);
    });
}

/// The run that `op` begins, or the counter that it stands for.
pub fn run_of(op: &Op) -> Option<u32> {
    match op.opcode {
        Opcode::Tally => op.a.constant().map(|run| run as u32),
        Opcode::Note => Some(Subject::of(op)).filter(|subject| subject.is(Kind::Run)).map(Subject::number),
        _ => None,
    }
}

/// Takes the counting out of a region again.
pub fn remove_counting(region: &mut Region) {
    rebuild(region, |op, region| {
        if !matches!(op.opcode, Opcode::Tally | Opcode::Note | Opcode::NoteIf(_)) {
            region.ops.push(op);
        }
    });
    region.sites.iter_mut().for_each(|site| site.run = 0);
}

/// Replaces each operation with those that `emit` appends.
fn rebuild(region: &mut Region, mut emit: impl FnMut(Op, &mut Region)) {
    let old = std::mem::take(&mut region.ops);
    for index in 0..region.traces.len() {
        let (ops, start) = (region.traces[index].ops.clone(), region.ops.len() as u32);
        old[ops.start as usize..ops.end as usize].iter().for_each(|&op| emit(op, region));
        region.traces[index].ops = start..region.ops.len() as u32;
    }
}

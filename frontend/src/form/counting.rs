//! Makes translated code count its instructions, and note each passage from one function to another.
//!
//! A block is a *run*: one [`Opcode::Tally`] at its head counts all its instructions in advance, and makes it the
//! current run. If the thread stops inside the current run, the runtime takes back the instructions that were not
//! reached, and any note of the last. So a run that may lead to an address inside itself stops being current first.

use std::ops::Range;

use super::Code;
use super::block::{Block, leave_before};
use crate::ir::{Address, Bank, Effect, Event, Exit, Op, Opcode, Operand, Reg, Region, Site, Size, Target};
use crate::lift::LiftOptions;

/// What counted code needs from the runtime.
pub trait Census {
    /// The extent of the function at `address`. It is shorter than 2 GB.
    fn function_at(&mut self, address: u64) -> Range<u64>;

    /// Numbers a run of instructions, from 1 up. The sites that have no length are not among them.
    fn add_run(&mut self, sites: &[Site]) -> u32;

    /// Whether runs are to be noted, in order with the calls, and not given counters.
    fn notes_runs(&self) -> bool;
}

/// What an [`Opcode::Note`] is about, and what its value means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passage {
    /// For these three, the value is the target.
    Call,
    Return,
    Jump,
    /// The value is the target, less the start of the function that is left.
    IndirectJump,
    /// A string instruction is about to run again. Its subject has the number of its run in place of an address.
    Repeat,
    /// The value is the number of a run that has begun.
    Run,
}

impl Passage {
    const SHIFT: u32 = 56;

    /// A note's subject: the passage, and the address of the last byte of the instruction that makes it.
    #[inline]
    pub fn at(self, last_byte: u64) -> u64 {
        (self as u64) << Passage::SHIFT | last_byte
    }

    #[inline]
    pub fn of(subject: u64) -> (Passage, u64) {
        use Passage::*;
        let passage = match subject >> Passage::SHIFT {
            0 => Call,
            1 => Return,
            2 => Jump,
            3 => IndirectJump,
            4 => Repeat,
            _ => Run,
        };
        (passage, subject & ((1 << Passage::SHIFT) - 1))
    }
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
    let sites = &region.sites[first_site..];
    let (Some(census), Some(last)) = (code.census(), sites.iter().rfind(|site| site.length > 0)) else { return block };
    let count = sites.iter().filter(|site| site.length > 0).count();
    let (span, number) = (start..last.address + u64::from(last.length), census.add_run(sites));

    let mut run = Run { region, number, first_op, span, function };
    let may_reenter = run.note_ending(block.falls_to);
    let interrupts = |op: &Op| op.may_fault() || op.exit.is_some_and(|exit| is_event(&run.region[exit]));
    let may_stop = census.notes_runs() || run.region.ops[first_op..].iter().any(interrupts);
    let tally = Op::new(Opcode::Tally, Size::B64);
    if may_reenter && may_stop {
        run.insert(run.region.ops.len() - 1, tally.a(0));
    }
    let head = tally.a(if may_stop { i64::from(number) } else { 0 }).c(count as i64);
    if census.notes_runs() {
        run.insert_at_head(note(Passage::Run, start, i64::from(number), 0));
        run.insert_at_head(head);
    } else {
        run.insert_at_head(head.b(i64::from(number)));
    }
    block
}

fn is_event(exit: &Exit) -> bool {
    matches!(exit.target, Target::Event(_))
}

/// `stack` is what the instruction has yet to add to RSP.
fn note(passage: Passage, last_byte: u64, value: impl Into<Operand>, stack: i64) -> Op {
    Op::new(Opcode::Note, Size::B64).a(value).b(passage.at(last_byte) as i64).at(Address::new(Reg::RSP, stack, 0))
}

/// A block at the end of a region's operations.
struct Run<'a> {
    region: &'a mut Region,
    number: u32,
    first_op: usize,
    span: Range<u64>,
    function: Range<u64>,
}

impl Run<'_> {
    /// Notes the ways in which the block leaves its function, and says whether it may go to an address inside itself.
    fn note_ending(&mut self, falls_to: Option<u64>) -> bool {
        let (last_byte, end) = (self.span.end - 1, self.region.ops.len());
        let falls_out = falls_to.filter(|next| !self.function.contains(next));
        let transfer = self.region.ops[self.first_op..].last().filter(|op| op.effect() == Effect::Control);
        let Some((&op, exit)) = transfer.and_then(|op| Some((op, self.region[op.exit?]))) else {
            if let Some(next) = falls_out {
                let full = Exit::to(Target::Event(Event::NotesFull));
                leave_before(next, note(Passage::Jump, last_byte, next as i64, 0), full, self.region);
            }
            return false;
        };
        let jump_to = |target: u64| note(Passage::Jump, last_byte, target as i64, 0);
        match exit.target {
            Target::Guest(target) if exit.call.is_some() => self.note_transfer(Passage::Call, (target as i64).into()),
            Target::Indirect if exit.call.is_some() => self.note_transfer(Passage::Call, op.b),
            Target::Return => self.note_transfer(Passage::Return, op.b),
            Target::Indirect => self.note_indirect_jump(op),
            Target::Guest(target) if op.opcode == Opcode::Jump && !self.function.contains(&target) => {
                self.note_transfer(Passage::Jump, (target as i64).into())
            }
            Target::Guest(target) => match op.opcode {
                Opcode::Branch(condition) if self.instruction_start() == end - 1 => {
                    for (to, when) in [(Some(target), condition), (falls_to, condition.opposite())] {
                        if let Some(to) = to.filter(|to| !self.function.contains(to)) {
                            self.insert(
                                end - 1,
                                Op { opcode: Opcode::NoteIf(when), flags_in: op.flags_in, ..jump_to(to) },
                            );
                        }
                    }
                }
                _ if self.is_repeating(op, target) => {
                    self.insert(end - 1, note(Passage::Repeat, self.number.into(), op.a, 0).c(1))
                }
                _ => {}
            },
            Target::Trace(_) | Target::Event(_) => return false,
        }
        !matches!(exit.target, Target::Guest(target) if !self.span.contains(&target))
    }

    /// Whether `op` ends one element of a string instruction. `loop` can also branch to itself, but loads nothing.
    fn is_repeating(&self, op: Op, target: u64) -> bool {
        target == self.region[op.site].address && self.region.ops[self.instruction_start()..].iter().any(Op::may_fault)
    }

    /// The index of the first operation of the last instruction.
    fn instruction_start(&self) -> usize {
        let ops = &self.region.ops;
        let site = ops[ops.len() - 1].site;
        ops.len() - ops[self.first_op..].iter().rev().take_while(|op| op.site == site).count()
    }

    /// The note goes as early as its value allows, so that the instruction can still be run again.
    fn note_transfer(&mut self, passage: Passage, target: Operand) {
        let start = self.instruction_start();
        let ops = &self.region.ops[start..];
        let ready = ops.iter().rposition(|op| op.dst == target).map_or(0, |index| index + 1);
        let adjustments = ops[ready..].iter().filter(|op| op.opcode == Opcode::Lea && op.dst == Reg::RSP.into());
        let stack = adjustments.map(|op| op.address.displacement).sum();
        self.insert(start + ready, note(passage, self.span.end - 1, target, stack));
    }

    /// Most of these dispatch within their function, so the note is made only if the target is outside.
    fn note_indirect_jump(&mut self, jump: Op) {
        let ops = &self.region.ops[self.instruction_start()..];
        let taken = ops.iter().flat_map(Op::writes).filter(|reg| reg.bank() == Bank::Integer).map(Reg::number);
        let free = taken.map(|number| number + 1).fold(Bank::Integer.first_temporary(), usize::max);
        let target = jump.b.reg().unwrap_or_else(|| {
            let (last, loaded) = (self.region.ops.len() - 1, Bank::Integer.reg(free + 1));
            self.region.ops[last] = jump.b(loaded).at(Address::default());
            self.insert(last, Op::new(Opcode::Move, Size::B64).to(loaded).b(jump.b).at(jump.address));
            loaded
        });
        let (offset, Range { start, end }) = (Bank::Integer.reg(free), self.function.clone());
        let subtract = Op::new(Opcode::Lea, Size::B64).to(offset).at(Address::new(target, -(start as i64), 0));
        for op in [subtract, note(Passage::IndirectJump, self.span.end - 1, offset, 0).c((end - start) as i64)] {
            self.insert(self.region.ops.len() - 1, op);
        }
    }

    /// Adds an operation to the instruction that has the one at `index`.
    fn insert(&mut self, index: usize, op: Op) {
        self.place(index, Op { site: self.region.ops[index].site, ..op });
    }

    fn insert_at_head(&mut self, op: Op) {
        let site = self.region.add_site(Site { address: self.span.start, length: 0, pending: 0..0 });
        self.place(self.first_op, Op { site, ..op });
    }

    fn place(&mut self, index: usize, op: Op) {
        let full = Exit::to(Target::Event(Event::NotesFull));
        let exit = (op.effect() == Effect::Control).then(|| self.region.add_exit(full));
        self.region.ops.insert(index, Op { exit, ..op });
    }
}

/// Gives a counter to each jump that follows a branch, so that the counts say how often every exit was taken.
pub(super) fn count_exits(census: &mut dyn Census, region: &mut Region) {
    let mut has_branched = false;
    rebuild(region, |op, region| {
        let branches = op.exit.is_some_and(|exit| !is_event(&region[exit]));
        if has_branched && branches && op.opcode == Opcode::Jump && !census.notes_runs() {
            region
                .ops
                .push(Op { site: op.site, ..Op::new(Opcode::Tally, Size::B64).b(i64::from(census.add_run(&[]))) });
        }
        has_branched = if branches { op.opcode != Opcode::Jump } else { has_branched && op.opcode != Opcode::Tally };
        region.ops.push(op);
    });
}

/// The run that `op` begins, or the counter that it stands for.
pub fn run_of(op: &Op) -> Option<u32> {
    let is_run_note = op.opcode == Opcode::Note
        && op.b.constant().is_some_and(|subject| Passage::of(subject as u64).0 == Passage::Run);
    let number = if is_run_note { op.a.constant() } else { op.b.constant().filter(|_| op.opcode == Opcode::Tally) };
    number.map(|number| number as u32)
}

/// Takes the counting out of a region again.
pub fn remove_counting(region: &mut Region) {
    rebuild(region, |op, region| match op.opcode {
        Opcode::Note if op.b.constant().is_some_and(|it| Passage::of(it as u64).0 == Passage::IndirectJump) => {
            region.ops.pop();
        }
        Opcode::Tally | Opcode::Note | Opcode::NoteIf(_) => {}
        _ => region.ops.push(op),
    });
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

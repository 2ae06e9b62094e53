//! Renames the x87 stack into registers for the length of a loop, so that pushes, pops and exchanges become copies, which
//! renaming removes, and the loop can be pipelined.
//!
//! The first iteration runs as it was. Its back edge [opens](plait_frontend::ir::renamed_x87) the stack, and goes on to the
//! renamed loop if the stack is as that expects. So each round of that loop begins just as the one before has ended.

use plait_frontend::ir::X87Op::{self, *};
use plait_frontend::ir::renamed_x87::{SLOTS, StackLayout, ZERO_SLOT, makes_value, pushes, runs_in_order, slot};
use plait_frontend::ir::{
    Bank, Effect, Exchanges, Op, Opcode, Operand, Pending, Reg, Side, Site, SiteId, Size, Target, TraceId, VectorOp,
};

use super::editor::RegionEditor;
use super::loops::{back_edge_weight, keep_interruptible};
use super::pool::TemporaryPool;
use super::rename_table::copy;

/// How the x87 stands before an operation.
#[derive(Clone, Copy, Default)]
struct StackState {
    layout: StackLayout,
    /// The address of the latest x87 instruction.
    pointer: u64,
}

/// Follows the stack through one iteration.
struct StackRenamer {
    state: StackState,
    /// The slots that must be full as the iteration begins.
    full_at_head: u8,
    /// Holds a value for the length of one instruction.
    scratch: Reg,
    site: SiteId,
    ops: Vec<(Op, StackState)>,
}

/// Adds the renamed loop, if `trace` is a loop that leaves the stack as deep as it finds it.
pub(super) fn rename_stack(editor: &mut RegionEditor, trace: TraceId, spare: &TemporaryPool) -> Option<()> {
    let iterations = back_edge_weight(editor, trace)?;
    let head = editor.region[trace].guest?;
    let (&back_edge, body) = editor.body(trace).split_last()?;
    let is_x87 = |op: &Op| matches!(op.opcode, Opcode::X87(_));
    if !body.iter().any(is_x87) || body.iter().all(|op| op.exit.is_none()) {
        return None;
    }
    let is_free = |reg: &Reg| body.iter().all(|op| op.reads().chain(op.writes()).all(|named| named != *reg));
    let scratch = spare.available_like(Bank::Vector.reg(0)).find(is_free)?;
    let misfits = spare.available_like(Bank::Predicate.reg(0)).find(is_free)?;

    // The first pass finds how an iteration ends, which is how the next must begin.
    let first = StackRenamer::run(editor, body, StackState::default(), scratch)?;
    if first.state.layout.top != 0 || first.state.layout.full != first.full_at_head {
        return None;
    }
    let ops = StackRenamer::run(editor, body, first.state, scratch)?.ops;
    let can_leave = |op: &Op| op.exit.is_none() || destination(editor, op).is_some();
    let is_near = |op: &Op, state: &StackState| {
        i32::try_from(state.pointer.wrapping_sub(editor.region[op.site].address) as i64).is_ok()
    };
    if !ops.iter().all(|(op, state)| can_leave(op) && is_near(op, state) && op.effect() != Effect::Barrier) {
        return None;
    }

    // A trace's weight counts its first iterations too, which stay behind.
    let entries = (editor.region[trace].weight - iterations).max(1);
    let share = editor.take_weight(trace, iterations);
    let renamed = editor.add_trace(Vec::new(), iterations);
    *editor.body_mut(renamed) = ops.iter().map(|&(op, _)| op).collect();
    keep_interruptible(editor, renamed, Some(head))?;
    let added = editor.body(renamed).len() - ops.len();
    let states = std::iter::repeat_n(first.state, added).chain(ops.iter().map(|&(_, state)| state));
    let mut body = Vec::new();
    for (op, state) in editor.body(renamed).to_vec().into_iter().zip(states) {
        let op = editor.clone_exit(op, share);
        body.push(closing_stack(editor, op, state));
    }
    body.push(editor.redirect(back_edge, renamed, iterations.saturating_sub(entries)));
    *editor.body_mut(renamed) = body;

    let site = editor.region.add_site(Site::new(head, 0));
    let open = Op { site, ..layout_op(Fxam, first.state.layout).to(misfits) };
    let entrance =
        vec![open, Op { guard: Some(misfits), ..editor.jump(trace, 0, site) }, editor.jump(renamed, entries, site)];
    let entrance = editor.add_trace(entrance, entries);
    *editor.body_mut(trace).last_mut()? = editor.redirect(back_edge, entrance, entries);
    Some(())
}

fn layout_op(operation: X87Op, layout: StackLayout) -> Op {
    Op::new(Opcode::X87(operation), Size::B64).b(i64::from(layout.code()))
}

/// The guest address that an exit leads to, if that is all it does.
fn destination(editor: &RegionEditor, op: &Op) -> Option<u64> {
    let exit = Some(editor.region[op.exit?]).filter(|exit| exit.call.is_none())?;
    match exit.target {
        Target::Trace(trace) => editor.region[trace].guest,
        Target::Guest(address) => Some(address),
        _ => None,
    }
}

/// `op`, closing the stack if it faults or takes its exit.
fn closing_stack(editor: &mut RegionEditor, mut op: Op, state: StackState) -> Op {
    let layout = Pending { guest: Reg::OPERATION, source: Reg::ZERO, addend: state.layout.code() };
    if let (Some(exit), Some(address)) = (op.exit, destination(editor, &op)) {
        let site = editor.region.add_site(Site::new(address, 0));
        let site = editor.site_with_pending(site, [layout]);
        let pointer = Op::new(Opcode::Move, Size::B64).to(Reg::X87_POINTER).b(state.pointer as i64);
        let onward = Op { exit: Some(exit), ..Op::new(Opcode::Jump, Size::B64) };
        let weight = editor.region[exit].weight;
        let body = [pointer, layout_op(Fnop, state.layout), onward].map(|op| Op { site, ..op });
        let closing = editor.add_trace(body.to_vec(), weight);
        op = editor.redirect(op, closing, weight);
    }
    if op.may_fault() {
        let addend = state.pointer.wrapping_sub(editor.region[op.site].address) as i32;
        let pointer = Pending { guest: Reg::X87_POINTER, source: Reg::SITE_ADDRESS, addend };
        let pending = [editor.region.pending_at(op.site), &[pointer, layout]].concat();
        op.site = editor.site_with_pending(op.site, pending);
    }
    op
}

/// The operation that does the same and does not pop, if one is needed; and whether the original pops.
fn without_pop(operation: X87Op) -> (X87Op, bool) {
    const POPPING: [(X87Op, X87Op); 12] = [
        (Faddp, Fadd),
        (Fsubp, Fsub),
        (Fsubrp, Fsubr),
        (Fmulp, Fmul),
        (Fdivp, Fdiv),
        (Fdivrp, Fdivr),
        (Fcomip, Fcomi),
        (Fucomip, Fucomi),
        (Fstp, Fst),
        (FstpExtended, FstpExtended),
        (Fistp, Fistp),
        (Fisttp, Fisttp),
    ];
    POPPING.iter().find(|(popping, _)| *popping == operation).map_or((operation, false), |&(_, plain)| (plain, true))
}

impl StackRenamer {
    /// Gives up at an instruction that has no renamed form, or that is sure to overflow or underflow the stack.
    fn run(editor: &RegionEditor, body: &[Op], state: StackState, scratch: Reg) -> Option<StackRenamer> {
        let mut renamer = StackRenamer { state, full_at_head: 0, scratch, site: SiteId(0), ops: Vec::new() };
        for op in body {
            renamer.site = op.site;
            match op.opcode {
                Opcode::X87(_) if op.guard.is_some() => return None,
                Opcode::X87(operation) => renamer.with_exchanges(op, operation, &editor.region[op.site])?,
                _ => renamer.emit(*op),
            }
        }
        Some(renamer)
    }

    fn emit(&mut self, op: Op) {
        self.ops.push((Op { site: self.site, ..op }, self.state));
    }

    fn copy(&mut self, guest: Reg, source: Reg) {
        self.emit(copy(Pending { guest, source, addend: 0 }));
    }

    /// The number of the slot that is ST(`position`), which must be full or must be empty.
    fn slot_at(&mut self, position: u8, is_full: bool) -> Option<u8> {
        let layout = &mut self.state.layout;
        let number = (layout.top + position) % SLOTS;
        let bit = 1 << number;
        if layout.used & bit == 0 && is_full {
            layout.full |= bit;
            self.full_at_head |= bit;
        }
        layout.used |= bit;
        ((layout.full & bit != 0) == is_full).then_some(number)
    }

    fn full_slot(&mut self, position: Operand) -> Option<u8> {
        self.slot_at(position.constant().unwrap_or(0) as u8 % SLOTS, true)
    }

    fn with_exchanges(&mut self, op: &Op, operation: X87Op, site: &Site) -> Option<()> {
        let exchanges = Exchanges::of(op).unwrap_or_default();
        let bytes = u64::from(Exchanges::INSTRUCTION_BYTES);
        for other in exchanges.on(Side::Before) {
            self.exchange(other)?;
            self.state.pointer = site.address.wrapping_sub(bytes);
        }
        self.instruction(Op { c: Operand::None, ..*op }, operation)?;
        self.state.pointer = site.address;
        for (other, earlier) in exchanges.on(Side::After).zip(0..) {
            self.exchange(other)?;
            self.state.pointer = site.address + u64::from(site.length) + earlier * bytes;
        }
        Some(())
    }

    fn exchange(&mut self, other: u8) -> Option<()> {
        let [top, other] = [self.slot_at(0, true)?, self.slot_at(other, true)?].map(slot);
        self.copy(self.scratch, top);
        self.copy(top, other);
        self.copy(other, self.scratch);
        self.state.layout.rounding = Some(ZERO_SLOT);
        Some(())
    }

    fn instruction(&mut self, op: Op, operation: X87Op) -> Option<()> {
        let (operation, pops) = without_pop(operation);
        let op = Op { opcode: Opcode::X87(operation), ..op };
        self.state.layout.rounding = match (operation, op.b) {
            (Fxch, other) => return self.exchange(other.constant()? as u8 % SLOTS),
            _ if pushes(operation) => Some(self.push(op)?),
            (Fst, Operand::Constant(_)) => {
                let [source, dst] = [self.slot_at(0, true)?, self.full_slot(op.b)?].map(slot);
                self.copy(dst, source);
                Some(ZERO_SLOT)
            }
            _ if makes_value(operation) => Some(self.arithmetic(op)?),
            _ if runs_in_order(operation) => {
                self.in_order(op)?;
                None
            }
            _ => return None,
        };
        if pops {
            let layout = &mut self.state.layout;
            layout.full &= !(1 << layout.top);
            layout.top = (layout.top + 1) % SLOTS;
        }
        Some(())
    }

    /// This and the next give the slot that has C1 afterwards.
    fn push(&mut self, op: Op) -> Option<u8> {
        let top = self.slot_at(SLOTS - 1, false)?;
        let rounding = if op.b.constant().is_some() {
            let source = self.full_slot(op.b)?;
            self.copy(slot(top), slot(source));
            ZERO_SLOT
        } else {
            self.emit(op.to(slot(top)));
            top
        };
        self.state.layout.top = top;
        self.state.layout.full |= 1 << top;
        Some(rounding)
    }

    fn arithmetic(&mut self, op: Op) -> Option<u8> {
        let result = self.full_slot(op.a)?;
        let renamed = Op { size: Size::V128, address: Default::default(), ..op.to(slot(result)) };
        let renamed = match op.b {
            Operand::None => renamed.b(slot(result)),
            Operand::Memory => {
                let load = if op.size == Size::B32 { VectorOp::From32 } else { VectorOp::From64 };
                self.emit(Op::new(Opcode::Vector(load), Size::V128).to(self.scratch).b(Operand::Memory).at(op.address));
                Op { size: op.size, ..renamed.a(slot(result)).b(self.scratch) }
            }
            _ => renamed.a(slot(result)).b(slot(self.full_slot(op.b)?)),
        };
        self.emit(renamed);
        Some(result)
    }

    fn in_order(&mut self, op: Op) -> Option<()> {
        let top = slot(self.slot_at(0, true)?);
        let renamed = if op.stores() {
            op.b(top)
        } else {
            // Processors differ in whether these keep C1.
            let rounding = self.state.layout.rounding.map_or(Operand::None, |number| slot(number).into());
            let dst = if op.flags_out.is_some() { Operand::None } else { top.into() };
            Op { size: Size::V128, ..op.to(dst).a(top).b(slot(self.full_slot(op.b)?)).c(rounding) }
        };
        self.emit(renamed);
        Some(())
    }
}

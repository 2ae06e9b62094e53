//! Lays out a region's traces, and compiles the ways between them and out of them.

use plait_frontend::ir::{Call, Event, Exit, Op, Opcode, Operand, Reg, Size, Target, Trace, TraceId};

use super::Emitter;
use super::linkage::{IndirectStub, JUMP, difference, indirect_transfer};
use super::speculation::Speculation;
use super::stretches::straight_length;
use super::tracking::Facts;
use crate::cpu::{Path, Paths};
use crate::host::x86_64::assembler::{JMP_SHORT, JRCXZ, R11, RCX, Rm};
use crate::host::x86_64::placement::field;
use crate::host::x86_64::routines::{Reason, Routines};
use crate::host::x86_64::state_map::{RegisterState, Snapshot};

const CALL: &[u8] = &[0xe8];

/// What a region needs from its surroundings.
pub struct Plan<'a> {
    pub routines: &'a Routines,
    /// Whether indirect jumps are known to go to the head, which then gets a stub in front of it.
    pub is_indirect_target: bool,
    /// Whether to align the heads of loops.
    pub hot: bool,
    /// Whether to go on to other regions, or to stop at every exit.
    pub chained: bool,
    pub alat_entries: usize,
    /// The table of the system calls that may be made without the runtime, if any may.
    pub direct_syscalls: Option<u64>,
}

/// A jump or call to another region, to be aimed when the code is installed.
#[derive(Clone, Copy)]
pub struct Link {
    /// The address of its displacement.
    pub field: u64,
    pub guest: u64,
}

/// What compiling a region leaves, beside its bytes and exact points. It is reused.
#[derive(Default)]
pub struct Compiled {
    /// Guest addresses, and the host addresses at which to enter for them.
    pub entries: Vec<(u64, u64)>,
    pub links: Vec<Link>,
    pub stub: Option<IndirectStub>,
    /// Where each trace starts.
    traces: Vec<u64>,
    /// Jumps to traces that come later.
    forward: Vec<(u64, TraceId)>,
    detours: Vec<Detour>,
}

/// A side exit that needs more than a jump. Its code goes after the region's.
struct Detour {
    field: u64,
    op: Op,
    state: RegisterState,
    flags_saved: bool,
}

impl<'a> Emitter<'a> {
    /// Compiles the whole region.
    pub fn region(&mut self, plan: &Plan, paths: Option<&'a mut Paths>, out: &mut Compiled) {
        let region = self.region;
        out.entries.clear();
        out.links.clear();
        out.traces.clear();
        self.speculation = Speculation::of(region);
        paths.into_iter().for_each(|paths| self.count_by(paths));
        let hot_exit = self.hot_exit(plan, out);
        let head = region.traces[0].guest.filter(|_| plan.is_indirect_target);
        out.stub = head.map(|guest| IndirectStub::emit(self.asm, guest));
        let head_entry = self.asm.here();
        self.state = plan.routines.shared;
        self.rearrange(self.home.integers);

        for index in 0..region.traces.len() {
            self.trace(index, hot_exit.filter(|_| index == 0), plan, out);
        }
        // Nothing comes next in line from here on.
        out.traces.push(self.asm.here());

        for (index, trace) in region.traces.iter().enumerate() {
            if let Some(guest) = trace.guest.filter(|_| trace.is_entry || index == 0) {
                let entry = if index == 0 { head_entry } else { self.side_entry(index, out.traces[index], plan) };
                out.entries.push((guest, entry));
            }
        }
        while let Some(Detour { field, op, state, flags_saved }) = out.detours.pop() {
            self.asm.redirect(field, self.asm.here());
            (self.state, self.flags_saved) = (state, flags_saved);
            self.take_exit(&op, plan, out);
        }
        self.finish_speculation();
        for (field, trace) in out.forward.drain(..) {
            self.asm.redirect(field, out.traces[trace.0 as usize]);
        }
    }

    fn trace(&mut self, index: usize, hot_exit: Option<u64>, plan: &Plan, out: &mut Compiled) {
        self.start_trace(TraceId(index as u32), plan, out);
        let trace = &self.region.traces[index];
        let ops = self.region.ops_of(trace);
        let mut stretch_end = 0;
        for (position, op) in ops.iter().enumerate() {
            if plan.hot && !self.is_speculating(op) && position >= stretch_end {
                stretch_end = position + straight_length(&ops[position..]);
            }
            self.follow_path_plan(trace.ops.start as usize + position);
            match (op.exit, hot_exit.filter(|_| position == 0)) {
                (Some(_), Some(hot_exit)) => {
                    self.count_down(op);
                    self.asm.short_jump_back(JRCXZ, hot_exit);
                }
                _ if self.is_speculating(op) => self.speculating(trace.ops.start as usize + position, plan, out),
                (Some(_), None) => self.control(op, &Facts::NONE, plan, out),
                (None, _) => {
                    self.make_room_in(ops.get(position..stretch_end).unwrap_or_default());
                    self.carry_if_target(op, &ops[position + 1..]);
                    if plan.hot {
                        self.mirroring(op, &ops[position + 1..])
                    } else {
                        self.operation(op)
                    }
                    if position + 1 == stretch_end {
                        self.end_stretch();
                    }
                }
            }
            if self.is_speculating(op) || op.exit.is_some() && !matches!(op.opcode, Opcode::Branch(_)) {
                self.mirror = None;
            }
            if matches!(op.opcode, Opcode::X87(_)) {
                self.settle_x87_pointer(&ops[position + 1..]);
            }
            if matches!(op.opcode, Opcode::Jump) && op.guard.is_none() {
                return;
            }
        }
        self.settle_stack_pointer();
        self.change_path(self.path_at_head(index + 1));
        self.flags_home();
    }

    /// Puts the exit of a cold block's counter before the block, within reach of `jrcxz`.
    fn hot_exit(&mut self, plan: &Plan, out: &mut Compiled) -> Option<u64> {
        let counter = self.region.ops.first().filter(|op| op.opcode == Opcode::CountDown && op.guard.is_none())?;
        let start = self.asm.here();
        matches!(self.exit_of(counter).target, Target::Event(_)).then(|| {
            self.take_exit(counter, plan, out);
            start
        })
    }

    fn start_trace(&mut self, id: TraceId, plan: &Plan, out: &mut Compiled) {
        let trace = &self.region[id];
        if plan.hot && self.loops_to(trace, id) {
            let padding = self.asm.here().next_multiple_of(32) - self.asm.here();
            self.asm.nops(padding as usize);
        }
        (self.state, self.flags_saved, self.constant_in_rcx, self.mirror) = (self.home_of(id), false, None, None);
        out.traces.push(self.asm.here());
        if let Some(rip) = trace.guest {
            self.state_map.add(self.asm.here(), Snapshot { rip, state: self.state, pending: &[], block: 0 });
            self.forget_speculation(id);
        }
    }

    fn loops_to(&self, trace: &Trace, id: TraceId) -> bool {
        self.region
            .ops_of(trace)
            .iter()
            .filter_map(|op| op.exit)
            .any(|exit| self.region[exit].target == Target::Trace(id))
    }

    /// Where other regions enter the trace that starts at `start`.
    fn side_entry(&mut self, trace: usize, start: u64, plan: &Plan) -> u64 {
        if self.home.integers == plan.routines.shared.integers && self.path_at_head(trace) == Path::EMPTY {
            return start;
        }
        let entry = self.asm.here();
        self.state = plan.routines.shared;
        self.rearrange(self.home.integers);
        self.change_path(self.path_at_head(trace));
        self.asm.jump(start);
        entry
    }

    /// The layout at the head of a trace.
    fn home_of(&self, trace: TraceId) -> RegisterState {
        RegisterState { path: self.path_at_head(trace.0 as usize), ..self.home }
    }

    fn exit_of(&self, op: &Op) -> Exit {
        self.region[op.exit.expect("a control operation has an exit")]
    }

    /// Computes the address of an indirect exit straight into R11, if nothing on the way needs that register.
    fn carry_if_target(&mut self, op: &Op, rest: &[Op]) {
        let (Operand::Reg(target), [between @ .., last]) = (op.dst, rest) else { return };
        let spares_r11 = |op: &Op| {
            let has_plain_address = op.address.index.is_none() && op.address.displacement == 0;
            let is_plain_note =
                op.opcode == Opcode::Note && op.c == Operand::None && has_plain_address && op.a.constant().is_none();
            let is_at_hand = |reg: Reg| self.pinned(reg).is_some() || is_plain_note && reg == target;
            (is_plain_note || matches!(op.opcode, Opcode::Move | Opcode::Lea))
                && op.reads().chain(op.writes()).all(is_at_hand)
                && self.region.pending_at(op.site).iter().all(|pending| pending.source != target)
        };
        let is_load = op.opcode == Opcode::Move && op.size == Size::B64 && op.access == Default::default();
        if is_load
            && self.state.path == Path::EMPTY
            && last.b == op.dst
            && last.opcode == Opcode::Jump
            && (op.guard, last.guard) == (None, None)
            && !target.is_guest()
            && op.reads().all(|reg| reg != target)
            && between.iter().all(spares_r11)
        {
            self.carried = Some(target);
        }
    }

    pub(super) fn control(&mut self, op: &Op, facts: &Facts, plan: &Plan, out: &mut Compiled) {
        self.settle_stack_pointer();
        match op.opcode {
            Opcode::Jump => self.take_exit(op, plan, out),
            Opcode::Branch(condition) => {
                self.prepare_flags(op);
                self.side_exit(op, &[0x0f, 0x80 + condition as u8], plan, out);
            }
            Opcode::CountDown => {
                self.count_down(op);
                self.exit_if_rcx(true, op, plan, out);
            }
            Opcode::BranchIfEqual | Opcode::BranchIfDifferent => {
                self.difference_into_rcx(op);
                self.exit_if_rcx(op.opcode == Opcode::BranchIfEqual, op, plan, out);
            }
            Opcode::CheckNat => self.check_nat(op, facts, plan, out),
            Opcode::CheckAlat => self.check_alat(op, facts, plan, out),
            Opcode::CheckValue => self.check_value(op, plan, out),
            Opcode::CountedLoop => self.counted_loop(op, plan, out),
            Opcode::CountedKernel | Opcode::WhileKernel => self.end_kernel(op, facts, plan, out),
            Opcode::CallFrame => self.call_frame(op, TraceId(out.traces.len() as u32), plan, out),
            Opcode::ReturnFrame => self.return_frame(op, plan, out),
            _ => unreachable!("{op} has no exit"),
        }
    }

    /// Leaves RCX zero only if `a` equals the constant `b`.
    pub(super) fn difference_into_rcx(&mut self, op: &Op) {
        self.take(RCX);
        let value = self.in_register(op, op.a);
        difference(self.asm, op.size, value, op.b.constant().unwrap_or(0) as u64);
        self.give_back();
    }

    /// Leaves the old count in RCX.
    fn count_down(&mut self, op: &Op) {
        let address = op.b.constant().unwrap_or(0) as u64;
        assert!(self.asm.reaches(address), "counters are beside the code");
        self.asm.load(Size::B32, RCX, Rm::Relative(address));
        self.asm.lea(Size::B32, R11, Rm::at(RCX, -1));
        self.asm.store(Size::B32, Rm::Relative(address), R11);
    }

    /// Takes `op`'s exit if RCX is zero, or if it is not.
    pub(super) fn exit_if_rcx(&mut self, zero: bool, op: &Op, plan: &Plan, out: &mut Compiled) {
        let mut stay = self.asm.skip(JRCXZ);
        if zero {
            let leave = std::mem::replace(&mut stay, self.asm.skip(JMP_SHORT));
            self.asm.land(leave);
        }
        self.side_exit(op, JUMP, plan, out);
        self.asm.land(stay);
    }

    /// Takes `op`'s exit through a jump with that opcode.
    pub(super) fn side_exit(&mut self, op: &Op, opcode: &[u8], plan: &Plan, out: &mut Compiled) {
        let exit = self.exit_of(op);
        match exit.target {
            Target::Trace(trace) if exit.call.is_none() && self.state == self.home_of(trace) => {
                self.goto(opcode, trace, out)
            }
            Target::Guest(guest) if plan.chained && exit.call.is_none() && self.state == plan.routines.shared => {
                self.link(opcode, guest, out)
            }
            _ => {
                let field = self.asm.transfer(opcode, 0);
                out.detours.push(Detour { field, op: *op, state: self.state, flags_saved: self.flags_saved });
            }
        }
    }

    pub(super) fn goto(&mut self, opcode: &[u8], trace: TraceId, out: &mut Compiled) {
        let short = if let [0x0f, condition] = opcode { condition - 0x10 } else { JMP_SHORT };
        match out.traces.get(trace.0 as usize) {
            Some(&start) if self.asm.short_jump_back(short, start) => {}
            _ => out.forward.push((self.asm.transfer(opcode, 0), trace)),
        }
    }

    /// Goes on at `trace`, with no jump if it comes next.
    fn continue_at(&mut self, trace: TraceId, out: &mut Compiled) {
        self.rearrange(self.home.integers);
        self.change_path(self.path_at_head(trace.0 as usize));
        if trace.0 as usize != out.traces.len() {
            self.goto(JUMP, trace, out);
        }
    }

    fn link(&mut self, opcode: &[u8], guest: u64, out: &mut Compiled) {
        out.links.push(Link { field: self.asm.patchable_transfer(opcode, 0), guest });
    }

    fn take_exit(&mut self, op: &Op, plan: &Plan, out: &mut Compiled) {
        let Exit { target, call, .. } = self.exit_of(op);
        if !matches!(target, Target::Trace(_)) {
            self.change_path(Path::EMPTY);
        }
        self.flags_home();
        if matches!(target, Target::Indirect | Target::Return) {
            self.take(R11);
            self.load(op, R11, op.b);
            (self.carried, self.taken) = (None, 0);
        }
        if !matches!(target, Target::Trace(_)) {
            self.rearrange(plan.routines.shared.integers);
            call.filter(|_| plan.chained).into_iter().for_each(|call| self.expect_return_to(call.return_address));
        }
        match target {
            Target::Trace(trace) => return self.continue_at(trace, out),
            Target::Guest(_) | Target::Indirect | Target::Return if !plan.chained => {
                if let Target::Guest(guest) = target {
                    self.asm.constant(R11, guest);
                }
                return self.asm.jump(plan.routines.untranslated);
            }
            Target::Guest(guest) => self.link(if call.is_some() { CALL } else { JUMP }, guest, out),
            Target::Return => {
                let is_due =
                    (self.options.has_counters && self.region[op.site].run != 0).then(|| self.skip_if_buffer_is_due());
                self.checked_return(plan.routines);
                if let Some(is_due) = is_due {
                    self.asm.land(is_due);
                    self.asm.jump(plan.routines.return_and_leave);
                }
            }
            Target::Indirect => indirect_transfer(self.asm, plan.routines, call.is_some()),
            Target::Event(event) => self.raise(event, op, plan, out),
        }
        match call {
            Some(Call { continuation: Some(trace), .. }) => self.continue_at(trace, out),
            Some(Call { return_address, .. }) => self.link(JUMP, return_address, out),
            None => {}
        }
    }

    fn raise(&mut self, event: Event, op: &Op, plan: &Plan, out: &mut Compiled) {
        let site = &self.region[op.site];
        if let Some(table) = plan.direct_syscalls.filter(|_| event == Event::Syscall && plan.chained) {
            let next = site.address + u64::from(site.length);
            let refused = self.direct_syscall(table, next);
            self.link(JUMP, next, out);
            self.asm.land(refused);
        }
        if site.run != 0 {
            self.put(Size::B32, field!(counters.block), site.run as i32);
        }
        self.asm.constant(R11, site.address);
        self.asm.constant(RCX, Reason::event(event, site.length).0);
        self.asm.jump(plan.routines.leave);
    }
}

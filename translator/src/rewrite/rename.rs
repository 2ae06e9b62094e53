//! Renames the results of a trace into temporaries, so that they can be computed before the commit points that precede
//! them.
//!
//! A register of the original code is a *home*. A result goes straight home if that costs no time. Otherwise the write
//! is deferred: operations that may fault list it as pending, and it is made on the way out of the trace.

use plait_frontend::ir::speculation::StoreBufferUse;
use plait_frontend::ir::{Bank, Effect, Op, Opcode, Operand, Pending, Reg, SiteId, Size, TraceId, VectorOp};

use super::RenameOptions;
use super::asap::AsapSchedule;
use super::editor::RegionEditor;
use super::extensions::Extensions;
use super::fuse::{Shifts, will_be_fused};
use super::rename_table::{Binding, RenameTable, copy};
use super::speculate::{Deferral, Speculation};
use super::split::{separate_load, store_back, with_loaded};
use super::store_buffer::{StoreBuffer, is_scalar_store};
use crate::dependence::{Liveness, constant_sum, ends_trace, is_commit_point};
use crate::registers::RegSet;
use crate::strand::uses_only_upper_half;

/// Addends and displacements up to this size can be added together and still fit in 32 bits.
const LARGEST_ADDEND: i64 = 1 << 24;

pub(super) struct Renamer<'a, 'r> {
    pub editor: &'a mut RegionEditor<'r>,
    pub options: &'a RenameOptions<'a>,
    pub liveness: &'a Liveness,
    pub table: RenameTable<'a>,
    pub asap: AsapSchedule<'a>,
    pub speculation: Speculation,
    shifts: Shifts,
    extensions: Extensions,
    store_buffer: StoreBuffer,
    /// The temporaries of the original code that have been given values.
    defined: RegSet,
    pub input: Vec<Op>,
    /// The index in `input` of the current operation.
    pub position: usize,
    /// How often control gets that far.
    pub weight: u32,
    /// The sum of the cycles that the runs which have left so far took.
    weighted_cycles: u64,
    pub output: Vec<Op>,
}

pub(super) struct RenamedTrace {
    pub body: Vec<Op>,
    /// About how long it will take.
    pub cycles: u32,
    /// The same for all its runs together, each as far as its exit.
    pub weighted_cycles: u64,
}

impl<'a, 'r> Renamer<'a, 'r> {
    pub fn new(
        editor: &'a mut RegionEditor<'r>,
        trace: TraceId,
        liveness: &'a Liveness,
        options: &'a RenameOptions<'a>,
    ) -> Self {
        Renamer {
            input: editor.body(trace).to_vec(),
            weight: editor.region[trace].weight,
            table: RenameTable::new(options.pool),
            asap: AsapSchedule::new(options.machine, options.rules),
            speculation: Speculation::default(),
            shifts: Shifts::default(),
            extensions: Extensions::default(),
            store_buffer: StoreBuffer::default(),
            defined: *liveness.at_head(trace),
            position: 0,
            weighted_cycles: 0,
            output: Vec::new(),
            editor,
            options,
            liveness,
        }
    }

    /// It adds traces for compensation and recovery.
    pub fn run(mut self) -> RenamedTrace {
        let mut live = RegSet::default();
        let mut live_before: Vec<RegSet> = Vec::new();
        for op in self.input.iter().rev() {
            self.liveness.step_back(self.editor.region, op, &mut live);
            live_before.push(live);
        }
        for (position, live) in live_before.iter().rev().enumerate() {
            self.position = position;
            self.table.in_use.clear();
            self.table.bindings.retain(|binding| binding.home.is_guest() || live.contains(binding.home));
            let (op, arriving) = (self.input[position], self.weight);
            if op.effect() == Effect::Barrier || !self.table.has_room() {
                self.write_back_all();
            }
            match op.effect() {
                Effect::Barrier => self.emit(op),
                _ => self.operation(op),
            }
            self.defined.extend(op.writes());
            let leaving = if ends_trace(&op) { arriving } else { arriving - self.weight };
            self.weighted_cycles += u64::from(leaving) * u64::from(self.cycles());
        }
        self.write_slow_path();
        RenamedTrace { cycles: self.cycles(), weighted_cycles: self.weighted_cycles, body: self.output }
    }

    fn cycles(&self) -> u32 {
        (self.asap.last_issue + 1).max(self.output.len().div_ceil(self.options.machine.issue_width) as u32)
    }

    /// Whether the current operation is a load to predict, or a store to speculate.
    pub fn is_chosen(&self) -> bool {
        self.options.chosen.contains(&self.position)
    }

    fn operation(&mut self, op: Op) {
        if self.propagate_copy(&op) {
            return;
        }
        let op = self.promote(op);
        match separate_load(&op).filter(|load| self.gains_by_splitting(&op, load)) {
            Some(load) => self.split(op, load),
            None if op.exit.is_some() => self.leave(op),
            None if self.is_chosen() && is_scalar_store(&op) => {
                let [enter, confirm] = StoreBufferUse::split(self.resolve(op));
                self.close_window();
                self.emit(enter);
                self.commit(confirm);
            }
            None => {
                let resolved = self.resolve(op);
                match self.forward(resolved).or_else(|| self.predict(resolved)) {
                    Some(known) => match (known.dst.reg(), constant_sum(&known)) {
                        (Some(home), Some((source, _))) => self.table.bind(Binding::new(home, source, 0)),
                        _ => self.define(known, &op),
                    },
                    None => self.speculate_or_define(resolved, &op),
                }
            }
        }
    }

    fn speculate_or_define(&mut self, resolved: Op, original: &Op) {
        if !self.speculate_into_home(resolved, original) {
            self.define(resolved, original);
        }
    }

    /// What can stand for `resolved`, if it is a load that the store buffer serves.
    fn forward(&mut self, resolved: Op) -> Option<Op> {
        let served = self.store_buffer.serve(resolved, self.asap.location(&resolved))?;
        self.editor.motions.forwarded_loads += 1;
        Some(served)
    }

    pub fn emit(&mut self, op: Op) {
        if self.options.buffers_stores {
            self.store_buffer.advance(&op, self.asap.location(&op));
        }
        self.asap.record(&op);
        self.speculation.advance(&op);
        self.extensions.advance(&op);
        if op.effect() == Effect::Barrier {
            self.shifts.forget();
        } else if self.options.fuses {
            self.shifts.advance(&op);
        }
        self.output.push(op);
    }

    pub fn site(&self) -> SiteId {
        self.input[self.position].site
    }

    /// Copy propagation. A copy, or the addition of a constant, needs no operation until its result is wanted in a
    /// register.
    fn propagate_copy(&mut self, op: &Op) -> bool {
        let copies_whole_vector = op.opcode == Opcode::Vector(VectorOp::Move) && op.size == Size::V256;
        let is_redundant = |&source: &Reg| {
            let from = self.table.find(source);
            from.addend == 0 && self.extensions.is_redundant(op, from.source)
        };
        let copied = op.b.reg().filter(|source| copies_whole_vector || is_redundant(source));
        let sum = constant_sum(op).or(copied.map(|source| (source, 0)));
        let (Some(home), Some((source, addend)), None, None) = (op.dst.reg(), sum, op.flags_out, op.guard) else {
            return false;
        };
        let from = self.table.find(source);
        let addend = addend.saturating_add(from.addend.into());
        let is_simple = home.bank() == source.bank() && addend.unsigned_abs() < LARGEST_ADDEND as u64;
        if is_simple {
            self.table.bind(Binding::new(home, from.source, addend as i32));
        }
        is_simple
    }

    /// A read-modify-write that faults must do so as a write, so its load may be separate only if it defers faults.
    fn gains_by_splitting(&self, op: &Op, load: &Op) -> bool {
        let may_defer = self.may_speculate(load);
        if op.stores() {
            may_defer && self.options.speculates_control
        } else {
            may_defer || !self.options.machine.memory_operands
        }
    }

    fn split(&mut self, op: Op, load: Op) {
        let like = if matches!(load.opcode, Opcode::Vector(_)) { Bank::Vector.reg(0) } else { Reg::RAX };
        let load = self.resolve(load).to(self.table.fresh(like));
        let Operand::Reg(loaded) = load.dst else { unreachable!("the load was just given a register") };
        let deferral = if op.stores() { Deferral::Required } else { Deferral::IfFaster };
        match (self.forward(load), self.plan_speculation(&load, deferral)) {
            (Some(served), _) => self.emit(served),
            (None, Some(access)) => self.speculate(Op { access, ..load }, None),
            (None, None) => self.commit(load),
        }
        let rest = with_loaded(op, loaded.into());
        if rest.exit.is_some() {
            return self.leave(rest);
        }
        let mut resolved = self.resolve(rest);
        if !op.stores() {
            return self.speculate_or_define(resolved, &rest);
        }
        // The flags change only once the store has succeeded.
        let result = self.table.fresh(like);
        resolved.dst = result.into();
        resolved.flags_out = op.flags_out.map(|flags| self.table.fresh(flags));
        self.emit(resolved);
        self.commit(store_back(&op, load.address, result));
        if let Some((home, flags)) = op.flags_out.zip(resolved.flags_out) {
            self.table.bind(Binding::new(home, flags, 0));
        }
    }

    /// `op`, reading its sources from where they are now.
    pub fn resolve(&mut self, mut op: Op) -> Op {
        if matches!(op.opcode, Opcode::Xor | Opcode::Sub) && op.a == op.b && !op.size.merges() {
            op = op.a(0).b(0);
        }
        let mut address = std::mem::take(&mut op.address);
        let can_fold = address.displacement.unsigned_abs() < 64 * LARGEST_ADDEND as u64;
        for (term, shift) in [(&mut address.base, 0), (&mut address.index, address.shift)] {
            let Some(home) = *term else { continue };
            let binding = self.table.find(home);
            if can_fold {
                *term = Some(binding.source);
                address.displacement += i64::from(binding.addend) << shift;
            } else {
                *term = Some(self.register_with(home));
            }
        }
        // An operand that supplies only an upper half need not wait for the lower.
        let upper_half =
            op.a.reg().filter(|&home| uses_only_upper_half(&op) && self.table.find(home).shares_upper_half);
        op.rename_reads(|home| self.register_with(home));
        let resolved = self.extensions.bypass(Op { a: upper_half.map_or(op.a, Operand::Reg), address, ..op });
        self.table.in_use.extend(resolved.reads());
        resolved
    }

    /// A register that holds exactly the value of `home`.
    fn register_with(&mut self, home: Reg) -> Reg {
        let Binding { source, addend, .. } = self.table.find(home);
        if addend == 0 {
            return source;
        }
        let sum = self.table.fresh(home);
        self.table.in_use.push(source);
        self.emit(Op { site: self.site(), ..copy(Pending { guest: sum, source, addend }) });
        self.table.bind(Binding::new(home, sum, 0));
        sum
    }

    /// Chooses where the results of `resolved` go, and emits it. `original` is the same operation before renaming.
    fn define(&mut self, resolved: Op, original: &Op) {
        let mut resolved = self.shifts.fuse(resolved);
        self.table.in_use.extend(resolved.reads());
        if is_commit_point(&resolved) || resolved.guard.is_some_and(|guard| self.speculation.may_be_nat(guard)) {
            self.close_window();
        }
        let issue = self.asap.earliest(&resolved);
        let mut bindings: Vec<Binding> = Vec::new();
        resolved.rename_writes(|home| {
            let same = bindings.iter().find(|binding| binding.home == home);
            let destination =
                same.map(|binding| binding.source).unwrap_or_else(|| self.destination_for(home, original, issue));
            bindings.push(self.binding_for(home, destination, original));
            destination
        });
        if is_commit_point(&resolved) {
            self.commit(resolved)
        } else {
            self.emit(resolved)
        }
        for binding in bindings {
            self.table.bind(binding);
        }
    }

    pub fn binding_for(&self, home: Reg, destination: Reg, original: &Op) -> Binding {
        let keeps_upper_half = original.size == Size::Low128 && original.a == Operand::Reg(home);
        let shares_upper_half = keeps_upper_half && self.table.find(home).shares_upper_half;
        Binding { shares_upper_half, ..Binding::new(home, destination, 0) }
    }

    fn destination_for(&mut self, home: Reg, original: &Op, issue: u32) -> Reg {
        let old = self.table.find(home);
        let is_guarded = original.guard.is_some();
        let holds_old_value = !is_guarded || (old.is_written_back && old.source == home);
        let free_at = self.asap.released(home).max(self.asap.commit).max(self.speculation.closes_at());
        let is_worth_it = if self.options.machine.retires_in_order() {
            is_guarded || self.reaches_exit(home)
        } else {
            free_at <= issue + u32::from(is_guarded && !self.speculation.is_open())
        };
        let is_free = !self.options.is_for_pipeline && is_worth_it;
        let is_fused_away = self.options.fuses && will_be_fused(&self.input[self.position..]);
        if home.is_guest() && !is_fused_away && holds_old_value && is_free && !self.table.is_shared(home, home) {
            self.close_window();
            return home;
        }
        if !is_guarded || !(home.is_guest() || self.defined.contains(home)) {
            return self.table.fresh(home);
        }
        let is_private = !self.table.is_shared(old.source, home) && !self.table.reserved.contains(&old.source);
        if is_private && old.addend == 0 && self.options.pool.contains(old.source) {
            return old.source;
        }
        let destination = self.table.fresh(home);
        self.emit(Op {
            site: self.site(),
            ..copy(Pending { guest: destination, source: old.source, addend: old.addend })
        });
        destination
    }

    /// Whether an exit or a barrier may see what the current operation puts in `home`. A machine that retires in order
    /// renames such results itself, which is cheaper than a copy.
    fn reaches_exit(&self, home: Reg) -> bool {
        let shows_state = |op: &Op| op.exit.is_some() || op.effect() == Effect::Barrier;
        let mut rest = self.input[self.position + 1..].iter();
        let end = rest.find(|op| shows_state(op) || op.writes().any(|reg| reg == home));
        end.is_none_or(|op| shows_state(op) || op.guard.is_some())
    }

    /// Emits a commit point, with a site that lists the writes which are pending.
    pub fn commit(&mut self, op: Op) {
        self.close_window();
        if !op.may_fault() {
            return self.emit(op);
        }
        let region = &*self.editor.region;
        let already = region.pending_at(op.site).iter().map(|write| {
            let from = self.table.find(write.source);
            Pending { source: from.source, addend: write.addend + from.addend, ..*write }
        });
        let mut pending: Vec<Pending> = already.collect();
        let is_overridden = |write: &Pending| region.pending_at(op.site).iter().any(|other| other.guest == write.guest);
        pending.extend(self.table.pending().filter(|write| write.guest.is_guest() && !is_overridden(write)));
        if pending.is_empty() {
            return self.emit(op);
        }
        let site = self.editor.site_with_pending(op.site, pending);
        self.emit(Op { site, ..op });
    }
}

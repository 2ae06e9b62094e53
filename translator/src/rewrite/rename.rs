//! Renames the results of a trace into temporaries, so that they can be computed before the commit points that precede
//! them.
//!
//! A register of the original code is a *home*. A result goes straight home if that costs no time. Otherwise the write
//! is put off: operations that may fault list it as pending, and it is made on the way out of the trace.

use plait_frontend::ir::{
    Access, Bank, Effect, Op, Opcode, Operand, Pending, Reg, Shape, Site, SiteId, Size, TraceId, VectorOp,
};

use super::Settings;
use super::draft::Draft;
use super::extensions::Extensions;
use super::forecast::Forecast;
use super::fuse::{Shifts, is_about_to_vanish};
use super::locations::{Binding, Locations, copy};
use super::speculate::Speculation;
use super::split::{separate_load, store_back, with_loaded};
use super::store_buffer::StoreBuffer;
use crate::dependence::{Liveness, constant_sum, is_commit_point};
use crate::registers::RegSet;

/// Addends and displacements up to this size can be added together and still fit in 32 bits.
const LARGEST_ADDEND: i64 = 1 << 24;

pub(super) struct Renamer<'a, 'r> {
    pub draft: &'a mut Draft<'r>,
    pub settings: &'a Settings<'a>,
    pub liveness: &'a Liveness,
    pub locations: Locations<'a>,
    pub forecast: Forecast<'a>,
    pub speculation: Speculation,
    shifts: Shifts,
    extensions: Extensions,
    store_buffer: StoreBuffer,
    /// The temporaries of the original code that have been given values.
    defined: RegSet,
    pub input: Vec<Op>,
    /// The index in `input` of the operation in hand.
    pub position: usize,
    /// How often control gets that far.
    pub weight: u32,
    pub output: Vec<Op>,
}

impl<'a, 'r> Renamer<'a, 'r> {
    pub fn new(draft: &'a mut Draft<'r>, trace: TraceId, liveness: &'a Liveness, settings: &'a Settings<'a>) -> Self {
        Renamer {
            input: draft.body(trace).to_vec(),
            weight: draft.region[trace].weight,
            locations: Locations::new(settings.pool),
            forecast: Forecast::new(settings.machine, settings.rules),
            speculation: Speculation::default(),
            shifts: Shifts::default(),
            extensions: Extensions::default(),
            store_buffer: StoreBuffer::default(),
            defined: *liveness.at_head(trace),
            position: 0,
            output: Vec::new(),
            draft,
            settings,
            liveness,
        }
    }

    /// Returns the trace's new body, and about how many cycles it will take. It adds traces for compensation and recovery.
    pub fn run(mut self) -> (Vec<Op>, u32) {
        let mut live = RegSet::default();
        let mut live_before: Vec<RegSet> = Vec::new();
        for op in self.input.iter().rev() {
            self.liveness.step_back(self.draft.region, op, &mut live);
            live_before.push(live);
        }
        for (position, live) in live_before.iter().rev().enumerate() {
            self.position = position;
            self.locations.in_hand.clear();
            self.locations.bindings.retain(|binding| binding.home.is_guest() || live.contains(binding.home));
            let op = self.input[position];
            if op.effect() == Effect::Barrier || !self.locations.has_room() {
                self.go_home();
            }
            match op.effect() {
                Effect::Barrier => self.emit(op),
                _ => self.operation(op),
            }
            self.defined.extend(op.writes());
        }
        self.write_slow_path();
        let cycles =
            (self.forecast.horizon + 1).max(self.output.len().div_ceil(self.settings.machine.issue_width) as u32);
        (self.output, cycles)
    }

    fn operation(&mut self, op: Op) {
        if self.propagate_copy(&op) {
            return;
        }
        let op = self.promote(op);
        match separate_load(&op).filter(|load| self.gains_by_splitting(&op, load)) {
            Some(load) => self.split(op, load),
            None if op.exit.is_some() => self.leave(op),
            None => {
                let resolved = self.resolve(op);
                match self.forward(resolved).or_else(|| self.predict(resolved)) {
                    Some(known) => match (known.dst.reg(), constant_sum(&known)) {
                        (Some(home), Some((source, _))) => self.locations.bind(Binding::new(home, source, 0)),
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
        let served = self.store_buffer.serve(resolved, self.forecast.place(&resolved))?;
        self.draft.motions.forwarded_loads += 1;
        Some(served)
    }

    pub fn emit(&mut self, op: Op) {
        if self.settings.buffers_stores {
            self.store_buffer.follow(&op, self.forecast.place(&op));
        }
        self.forecast.record(&op);
        self.speculation.follow(&op);
        self.extensions.follow(&op);
        if op.effect() == Effect::Barrier {
            self.shifts.forget();
        } else if self.settings.fuses {
            self.shifts.follow(&op);
        }
        self.output.push(op);
    }

    pub fn site(&self) -> SiteId {
        self.input[self.position].site
    }

    /// A copy, or the addition of a constant, needs no operation until its result is wanted in a register.
    fn propagate_copy(&mut self, op: &Op) -> bool {
        let whole_vector = op.b.reg().filter(|_| op.opcode == Opcode::Vector(VectorOp::Move) && op.size == Size::V256);
        let is_idle = |&source: &Reg| {
            let from = self.locations.find(source);
            from.addend == 0 && self.extensions.is_idle(op, from.source)
        };
        let sum = constant_sum(op).or(whole_vector.or(op.b.reg().filter(is_idle)).map(|source| (source, 0)));
        let (Some(home), Some((source, addend)), None, None) = (op.dst.reg(), sum, op.flags_out, op.guard) else {
            return false;
        };
        let from = self.locations.find(source);
        let addend = addend.saturating_add(from.addend.into());
        let is_simple = home.bank() == source.bank() && addend.unsigned_abs() < LARGEST_ADDEND as u64;
        if is_simple {
            self.locations.bind(Binding::new(home, from.source, addend as i32));
        }
        is_simple
    }

    /// A read-modify-write that faults must do so as a write, so its load may be separate only if it defers faults.
    fn gains_by_splitting(&self, op: &Op, load: &Op) -> bool {
        let may_defer = self.may_speculate(load);
        if op.stores() {
            may_defer && self.settings.control
        } else {
            may_defer || !self.settings.machine.memory_operands
        }
    }

    fn split(&mut self, op: Op, load: Op) {
        let like = if matches!(load.opcode, Opcode::Vector(_)) { Bank::Vector.reg(0) } else { Reg::RAX };
        let load = self.resolve(load).to(self.locations.fresh(like));
        let Operand::Reg(loaded) = load.dst else { unreachable!("the load was just given a register") };
        match (self.forward(load), self.plan_speculation(&load, op.stores())) {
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
        let result = self.locations.fresh(like);
        resolved.dst = result.into();
        resolved.flags_out = op.flags_out.map(|flags| self.locations.fresh(flags));
        self.emit(resolved);
        self.commit(store_back(&op, load.address, result));
        if let Some((home, flags)) = op.flags_out.zip(resolved.flags_out) {
            self.locations.bind(Binding::new(home, flags, 0));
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
            let binding = self.locations.find(home);
            *term = Some(if can_fold { binding.source } else { self.register_with(home) });
            address.displacement += if can_fold { i64::from(binding.addend) << shift } else { 0 };
        }
        // An operand that supplies only an upper half need not wait for the lower.
        let upper_half =
            op.a.reg().filter(|&home| uses_only_upper_half(&op) && self.locations.find(home).shares_upper_half);
        op.rename_reads(|home| self.register_with(home));
        let resolved = self.extensions.bypass(Op { a: upper_half.map_or(op.a, Operand::Reg), address, ..op });
        self.locations.in_hand.extend(resolved.reads());
        resolved
    }

    /// A register that holds exactly the value of `home`.
    fn register_with(&mut self, home: Reg) -> Reg {
        let Binding { source, addend, .. } = self.locations.find(home);
        if addend == 0 {
            return source;
        }
        let sum = self.locations.fresh(home);
        self.locations.in_hand.push(source);
        self.emit(Op { site: self.site(), ..copy(Pending { guest: sum, source, addend }) });
        self.locations.bind(Binding::new(home, sum, 0));
        sum
    }

    /// Chooses where the results of `resolved` go, and emits it. `original` is the same operation before renaming.
    fn define(&mut self, resolved: Op, original: &Op) {
        let mut resolved = self.shifts.fuse(resolved);
        self.locations.in_hand.extend(resolved.reads());
        if is_commit_point(&resolved) || resolved.guard.is_some_and(|guard| self.speculation.is_doubtful(guard)) {
            self.close_window();
        }
        let issue = self.forecast.earliest(&resolved);
        let mut bindings: Vec<Binding> = Vec::new();
        resolved.rename_writes(|home| {
            let same = bindings.iter().find(|binding| binding.home == home);
            let place = same.map(|binding| binding.source).unwrap_or_else(|| self.place_for(home, original, issue));
            bindings.push(self.binding_for(home, place, original));
            place
        });
        if is_commit_point(&resolved) {
            self.commit(resolved)
        } else {
            self.emit(resolved)
        }
        bindings.into_iter().for_each(|binding| self.locations.bind(binding));
    }

    pub fn binding_for(&self, home: Reg, place: Reg, original: &Op) -> Binding {
        let keeps_upper_half = original.size == Size::Low128 && original.a == Operand::Reg(home);
        let shares_upper_half = keeps_upper_half && self.locations.find(home).shares_upper_half;
        Binding { shares_upper_half, ..Binding::new(home, place, 0) }
    }

    fn place_for(&mut self, home: Reg, original: &Op, issue: u32) -> Reg {
        let old = self.locations.find(home);
        let is_guarded = original.guard.is_some();
        let holds_old_value = !is_guarded || (old.is_written_back && old.source == home);
        let free_at = self.forecast.released(home).max(self.forecast.commit).max(self.speculation.closes_at());
        let is_free =
            !self.settings.is_for_pipeline && free_at <= issue + u32::from(is_guarded && !self.speculation.is_open());
        let is_fleeting = self.settings.fuses && is_about_to_vanish(&self.input[self.position..]);
        if home.is_guest() && !is_fleeting && holds_old_value && is_free && !self.locations.is_shared(home, home) {
            self.close_window();
            return home;
        }
        if !is_guarded || !(home.is_guest() || self.defined.contains(home)) {
            return self.locations.fresh(home);
        }
        let is_private = !self.locations.is_shared(old.source, home) && !self.locations.reserved.contains(&old.source);
        if is_private && old.addend == 0 && self.settings.pool.contains(old.source) {
            return old.source;
        }
        let place = self.locations.fresh(home);
        self.emit(Op { site: self.site(), ..copy(Pending { guest: place, source: old.source, addend: old.addend }) });
        place
    }

    /// Emits a commit point, with a site that lists the writes which are pending.
    pub fn commit(&mut self, op: Op) {
        self.close_window();
        if !op.may_fault() {
            return self.emit(op);
        }
        let region = &mut *self.draft.region;
        let already = region.pending_at(op.site).iter().map(|write| {
            let from = self.locations.find(write.source);
            Pending { source: from.source, addend: write.addend + from.addend, ..*write }
        });
        let mut pending: Vec<Pending> = already.collect();
        let is_overridden = |write: &Pending| region.pending_at(op.site).iter().any(|other| other.guest == write.guest);
        pending.extend(self.locations.owed().filter(|write| write.guest.is_guest() && !is_overridden(write)));
        if pending.is_empty() {
            return self.emit(op);
        }
        let start = region.pending.len() as u32;
        region.pending.extend(pending);
        let site = region.add_site(Site { pending: start..region.pending.len() as u32, ..region[op.site] });
        self.emit(Op { site, ..op });
    }
}

fn uses_only_upper_half(op: &Op) -> bool {
    let Opcode::Vector(operation) = op.opcode else { return false };
    op.size == Size::Low128
        && matches!(operation.form().shape, Shape::Move | Shape::Unary)
        && op.access != Access::Locked
}

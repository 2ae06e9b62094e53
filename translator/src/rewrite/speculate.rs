//! Control and data speculation.
//!
//! A speculated load is no commit point, so it and all that depends on it can rise above branches, faults and, if it is
//! advanced, stores. The first such load opens a *window*, which lasts until the next commit point or write to a guest
//! register. Nothing in a window has a visible effect, and its checks come at its end. If one fails, the state from the
//! window's start is put back and the rest of the trace runs as it was before renaming: the *slow path*. A real fault
//! therefore happens there, in guest order, and recovery never repeats a store.
//!
//! In a pipelined loop, floating-point arithmetic is speculated as if it were a load. It fails if it would trap or raise
//! a status flag that is still clear, so no flag leaks from an iteration that never happens.

use plait_frontend::ir::renamed_x87::RenamedX87;
use plait_frontend::ir::{Access, Bank, Effect, Op, Opcode, Operand, Pending, Reg, SiteId, Size, TraceId};

use super::editor::Fraction;
use super::rename::Renamer;
use super::split::separate_load;
use crate::dependence::{Overlap, is_commit_point};
use crate::registers::{RegMap, ones};

/// Whether a load has to defer its faults.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Deferral {
    IfFaster,
    Required,
}

#[derive(Clone, Copy)]
struct UncheckedLoad {
    reg: Reg,
    site: SiteId,
    is_advanced: bool,
    /// The value that its users have been given in its place.
    prediction: Option<Operand>,
}

struct Window {
    /// The index of its first operation in the original trace.
    start: usize,
    /// The writes that were pending then.
    pending: Vec<Pending>,
    loads: Vec<UncheckedLoad>,
    /// When its checks can issue.
    closes_at: u32,
}

#[derive(Default)]
pub(super) struct Speculation {
    window: Option<Window>,
    /// The window's loads whose NaT bits reach each register, as a mask.
    sources: RegMap<u64>,
    /// The pieces of the slow path, and where in the original trace each starts.
    slow_path: Vec<(usize, TraceId)>,
    advanced_loads: usize,
}

impl Speculation {
    pub fn is_open(&self) -> bool {
        self.window.is_some()
    }

    pub fn closes_at(&self) -> u32 {
        self.window.as_ref().map_or(0, |window| window.closes_at)
    }

    /// Whether the register may have its NaT bit set.
    pub fn may_be_nat(&self, reg: Reg) -> bool {
        self.sources.get(reg) != 0
    }

    /// Moves past an operation of the renamed trace.
    pub fn advance(&mut self, op: &Op) {
        // Dead-code elimination may yet take the flags out of the operation, so a NaT that comes in with them may
        // not get through.
        let brings =
            |reg| if op.flags_in == Some(reg) && self.may_be_nat(reg) { UNRELIABLE } else { self.sources.get(reg) };
        let inherited = op.reads().fold(0, |loads, reg| loads | brings(reg));
        // A guarded operation may not run, so its result proves nothing.
        let sources = if op.guard.is_some() && (self.is_open() || inherited != 0) { UNRELIABLE } else { inherited };
        for reg in op.writes() {
            *self.sources.at(reg) = sources;
        }
    }
}

/// The bit of a mask of loads that says only that there may be a NaT. The others stand for the loads of a window.
const UNRELIABLE: u64 = 1 << MAX_LOADS;
const MAX_LOADS: usize = 63;

impl Renamer<'_, '_> {
    pub fn may_speculate(&self, load: &Op) -> bool {
        let is_harmless = load.effect() == Effect::Pure || RenamedX87::of(load) == Some(RenamedX87::Value);
        let is_plain = load.loads() && !load.stores() && load.access == Access::Plain && is_harmless;
        (self.options.speculates_control || self.options.speculates_data)
            && is_plain
            && load.guard.is_none()
            && load.flags_out.is_none()
            && load.dst2.is_none()
            && !self.has_failed(load)
    }

    pub fn has_failed(&self, op: &Op) -> bool {
        self.options.hints.failed_sites.contains(&self.editor.region[op.site].address)
    }

    /// Takes the guard off an operation that has one only because its load may fault. That load must then be speculated.
    pub fn promote(&self, op: Op) -> Op {
        let bare = Op { guard: None, ..op };
        let is_harmless = || op.effect() == Effect::Pure && !op.stores() && !op.writes().any(Reg::is_guest);
        let can_defer = || self.options.speculates_control && self.may_speculate(&separate_load(&bare).unwrap_or(bare));
        if op.guard.is_some() && is_harmless() && can_defer() { bare } else { op }
    }

    fn is_promoted(&self) -> bool {
        self.input[self.position].guard.is_some()
    }

    /// The access with which to speculate a load, if it should be.
    pub fn plan_speculation(&self, load: &Op, deferral: Deferral) -> Option<Access> {
        if !self.may_speculate(load) {
            let speculates_floats = self.options.is_for_pipeline && self.options.speculates_floats;
            let is_free_float = speculates_floats && load.is_float_arithmetic() && !self.has_failed(load);
            return is_free_float.then_some(Access::Speculative);
        }
        let operands = self.asap.operands_ready(load);
        let (store, overlap) = self.asap.store_before(load);
        let has_entry = self.speculation.advanced_loads < self.options.machine.alat_entries;
        let is_worth_advancing = if self.options.is_for_pipeline {
            self.overlap_with_previous_iteration() == Overlap::Maybe
        } else {
            overlap == Overlap::Maybe && operands < store
        };
        if self.options.speculates_data && has_entry && is_worth_advancing && !self.asap.is_forwarded_from_store(load) {
            return Some(Access::SpeculativeAdvanced);
        }
        let in_place = self.asap.last_issue.max(self.speculation.closes_at());
        let gains = operands.max(store) < in_place || self.options.is_for_pipeline;
        (self.options.speculates_control && (gains || deferral == Deferral::Required || self.is_promoted()))
            .then_some(Access::Speculative)
    }

    /// Speculates `resolved`, if it is a load that gains by it. `original` is the same operation before renaming.
    pub fn speculate_into_home(&mut self, resolved: Op, original: &Op) -> bool {
        let (Some(access), Some(home)) = (self.plan_speculation(&resolved, Deferral::IfFaster), original.dst.reg())
        else {
            return false;
        };
        let destination = self.table.fresh(home);
        let load = Op { access, ..resolved.to(destination) };
        let can_reload = !self.options.is_for_pipeline && !self.is_promoted();
        if access == Access::SpeculativeAdvanced && can_reload && !self.has_early_users(home) {
            self.speculation.advanced_loads += 1;
            self.close_window();
            self.emit(load);
            self.commit(Op { access: Access::Check, ..load });
        } else {
            self.speculate(load, None);
        }
        self.table.bind(self.binding_for(home, destination, original));
        true
    }

    /// Whether something that could rise with the current load uses its result. If not, `ld.c` is all the recovery
    /// that it needs.
    pub fn has_early_users(&self, result: Reg) -> bool {
        let users = self.input[self.position + 1..].iter().filter(|op| op.reads().any(|reg| reg == result));
        users.take(1).any(|op| !is_commit_point(op) || (op.loads() && !op.stores()))
    }

    /// Emits a load that defers its faults.
    pub fn speculate(&mut self, load: Op, prediction: Option<Operand>) {
        let Operand::Reg(reg) = load.dst else { unreachable!("a speculated load has a register") };
        if self.speculation.window.as_ref().is_some_and(|window| window.loads.len() == MAX_LOADS) {
            self.close_window();
        }
        let mut window = match self.speculation.window.take() {
            Some(window) => window,
            None => self.open_window(),
        };
        let is_advanced = load.access == Access::SpeculativeAdvanced;
        self.emit(load);
        *self.speculation.sources.at(reg) |= 1 << window.loads.len();
        self.speculation.advanced_loads += usize::from(is_advanced);
        self.table.reserved.push(reg);
        window.loads.push(UncheckedLoad { reg, site: load.site, is_advanced, prediction });
        window.closes_at = window.closes_at.max(self.asap.ready(reg));
        self.speculation.window = Some(window);
    }

    fn open_window(&mut self) -> Window {
        let pending: Vec<Pending> = self.table.pending().collect();
        self.table.reserved.extend(pending.iter().map(|write| write.source));
        Window { start: self.position, pending, loads: Vec::new(), closes_at: self.asap.last_issue }
    }

    /// Emits the checks of the open window, if there is one.
    pub fn close_window(&mut self) {
        let Some(window) = self.speculation.window.take() else { return };
        let resumption = self.editor.add_trace(Vec::new(), 0);
        self.speculation.slow_path.push((window.start, resumption));
        let mut shared = None;
        for check in self.choose_checks(&window) {
            // Checks in different stages of a pipeline find the same state in different registers.
            let recovery = match shared {
                Some(recovery) if !self.options.is_for_pipeline => recovery,
                _ => self.recovery(&window, resumption),
            };
            shared = Some(recovery);
            let check = self.editor.redirect(check, recovery, 0);
            self.emit(check);
        }
        self.table.reserved.clear();
        self.speculation.sources.clear();
    }

    /// The trace that puts back the state from the window's start, and goes on to the slow path.
    fn recovery(&mut self, window: &Window, resumption: TraceId) -> TraceId {
        let mut restoration = self.copies(window.pending.clone());
        if restoration.is_empty() {
            return resumption;
        }
        restoration.push(self.editor.jump(resumption, 0, self.site()));
        self.editor.add_trace(restoration, 0)
    }

    /// Sentinel scheduling: NaT bits flow to consumers, so one check of a consumer can cover several loads. The sentinels
    /// are chosen by greedy set cover.
    fn choose_checks(&self, window: &Window) -> Vec<Op> {
        let check = |opcode, reg: Reg, site| Op { site, ..Op::new(opcode, Size::B64).a(reg) };
        let covered = |reg| self.speculation.sources.get(reg) & !UNRELIABLE;
        let mut unchecked = (1 << window.loads.len()) - 1;
        let mut checks = Vec::new();
        for load in window.loads.iter().filter(|load| load.is_advanced) {
            checks.push(check(Opcode::CheckAlat, load.reg, load.site));
            unchecked &= !covered(load.reg);
        }
        let consumers = self.table.bindings.iter().map(|binding| binding.source);
        let deadline = window.closes_at.max(self.asap.last_issue);
        let consumers = consumers.filter(|&reg| reg.bank() == Bank::Integer && self.asap.ready(reg) <= deadline);
        let sentinels: Vec<Reg> = consumers.chain(window.loads.iter().map(|load| load.reg)).collect();
        while let Some(&sentinel) = sentinels.iter().max_by_key(|&&reg| (covered(reg) & unchecked).count_ones())
            && let Some(first) = ones(covered(sentinel) & unchecked).next()
        {
            checks.push(check(Opcode::CheckNat, sentinel, window.loads[first].site));
            unchecked &= !covered(sentinel);
        }
        // The recovery engine must put right what a prediction has led to before that is checked. A constant has no use for
        // it, and is compared only once its load is known to be good.
        let check_value =
            |load: &UncheckedLoad| Some(check(Opcode::CheckValue, load.reg, load.site).b(load.prediction?));
        let (first, last): (Vec<Op>, Vec<Op>) =
            window.loads.iter().filter_map(check_value).partition(|check| check.b.reg().is_some());
        [first, checks, last].concat()
    }

    pub fn write_slow_path(&mut self) {
        let pieces = std::mem::take(&mut self.speculation.slow_path);
        for (index, &(start, trace)) in pieces.iter().enumerate() {
            let next = pieces.get(index + 1);
            let originals = &self.input[start..next.map_or(self.input.len(), |&(end, _)| end)];
            let mut body: Vec<Op> =
                originals.iter().map(|&op| self.editor.clone_exit(op, Fraction::default())).collect();
            if let Some(&(end, next)) = next {
                body.push(self.editor.jump(next, 0, self.input[end].site));
            }
            *self.editor.body_mut(trace) = body;
        }
    }
}

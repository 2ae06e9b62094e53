//! Gives operations sites whose pending writes rebuild, from the lowered code's registers, those of the original.

use plait_frontend::ir::{Access, Address, Bank, Condition, FlagsRecipe, Op, Opcode, Pending, Reg, Site, SiteId, Size};
use rustc_hash::FxHashMap;

use super::knowledge::{Entry, Recipe, Term};
use super::{Lowering, Unlowerable};
use crate::host::liveness::{Subject, defers};

/// Where the EPIC core takes over, once the pending writes of a site have been made.
pub(crate) struct Deoptimisation {
    /// The index of an operation of the original region.
    pub op: usize,
    /// Each register that has an entry in the ALAT, and the bytes that it covers. The oldest is first.
    pub entries: Vec<(Reg, Address)>,
    /// The operation to blame even if the EPIC core finds nothing wrong with it, so that the thread stops coming here.
    pub blamed: Option<usize>,
    /// Whether it is speculative arithmetic, which must also deoptimise if it changes MXCSR. The change is then undone.
    pub must_keep_mxcsr: bool,
}

/// By their sites in the lowered region.
pub(crate) type Deoptimisations = FxHashMap<SiteId, Deoptimisation>;

fn write(guest: Reg, Term { base, addend }: Term) -> Pending {
    Pending { guest, source: base.unwrap_or(Reg::ZERO), addend }
}

fn constant(addend: i32) -> Term {
    Term { base: None, addend }
}

/// It changes nothing, but keeps the register alive.
fn keep(reg: Reg) -> Pending {
    Pending { guest: reg, source: reg, addend: 0 }
}

impl Lowering<'_> {
    /// Adds the writes that give `flags` the value of `recipe`.
    fn add_recipe(&mut self, flags: Reg, recipe: Recipe) {
        let pending = &mut self.lowered.region.pending;
        if let Some(holder) = self.known.holder_of(recipe) {
            return pending.push(Pending { source: holder, ..keep(flags) });
        }
        let operation = constant(FlagsRecipe::new(flags, recipe.opcode, recipe.size).code());
        // The first write says that the register's old value is not wanted.
        let writes =
            [(flags, constant(0)), (Reg::OPERAND, recipe.a), (Reg::OPERATION, operation), (Reg::FLAGS_OF, recipe.b)];
        pending.extend(writes.map(|(reg, term)| write(reg, term)));
    }

    /// A copy of `like`, with the pending writes from `start` on.
    fn add_site(&mut self, like: SiteId, start: usize) -> SiteId {
        let region = &mut self.lowered.region;
        region.add_site(Site { pending: start as u32..region.pending.len() as u32, ..region[like] })
    }

    /// `op` as the host is to run it, with a site that says what becomes of a fault.
    pub(super) fn with_snapshot(&mut self, op: Op) -> Op {
        let plain = Op { access: if op.access == Access::Locked { op.access } else { Access::Plain }, ..op };
        let site = if defers(&op) && op.is_float_arithmetic() {
            let site = self.deoptimisation_site(Some(self.place.op));
            self.lowered.deoptimisations.entry(site).and_modify(|it| it.must_keep_mxcsr = true);
            site
        } else if defers(&op) && plain.may_fault() {
            self.deoptimisation_site(None)
        } else if op.may_fault() {
            self.fault_site(op.site)
        } else {
            op.site
        };
        Op { site, ..plain }
    }

    fn fault_site(&mut self, site: SiteId) -> SiteId {
        let writes = self.source.pending_at(site);
        let replaces_flags = writes.iter().any(|write| matches!(write.guest, Reg::FLAGS | Reg::FLAGS_OF));
        let writes = writes.iter().copied().chain((!replaces_flags).then(|| keep(Reg::FLAGS)));
        if writes.clone().all(|write| self.known.recipe(write.source).is_none()) {
            return site;
        }
        let start = self.lowered.region.pending.len();
        for write in writes {
            match self.known.recipe(write.source) {
                Some(recipe) if write.guest.bank() == Bank::Flags => self.add_recipe(write.guest, recipe),
                _ => self.lowered.region.pending.push(write),
            }
        }
        self.add_site(site, start)
    }

    /// A site for leaving the current operation to the EPIC core.
    fn deoptimisation_site(&mut self, blamed: Option<usize>) -> SiteId {
        let mut live = self.live_before();
        let bytes_of =
            |it: &Entry| Address { base: it.base, displacement: it.offset, bytes: it.bytes, ..Address::default() };
        let entries: Vec<_> = self.known.entries.iter().map(|entry| (entry.reg, bytes_of(entry))).collect();
        live.extend(entries.iter().filter_map(|(_, address)| address.base));

        let start = self.lowered.region.pending.len();
        for index in 0..self.known.recipes.len() {
            let (flags, recipe) = self.known.recipes[index];
            if live.contains(flags) {
                self.add_recipe(flags, recipe);
            }
        }
        let pending = &mut self.lowered.region.pending;
        pending.extend(self.known.predicates.iter().map(|&(reg, value)| write(reg, constant(value.into()))));
        if self.subject == Subject::Value {
            let guests = (0..16).map(|number| Bank::Integer.reg(number)).chain([Reg::FLAGS]);
            pending.extend(guests.filter(|&reg| !live.contains(reg)).map(|dead| write(dead, constant(0))));
            let is_known = |reg: Reg| self.known.recipe(reg).is_some() || self.known.predicate(reg).is_some();
            pending.extend(live.iter().filter(|&reg| !reg.is_guest() && !is_known(reg)).map(keep));
        }
        let site = self.add_site(self.source.ops[self.place.op].site, start);
        self.lowered
            .deoptimisations
            .insert(site, Deoptimisation { op: self.place.op, entries, blamed, must_keep_mxcsr: false });
        site
    }

    /// Ends the lowered trace by leaving the current operation to the EPIC core.
    pub(super) fn deoptimise(&mut self, blamed: Option<usize>) {
        let site = self.deoptimisation_site(blamed);
        self.ops.push(Op { site, ..Op::new(Opcode::SafePoint, Size::B64).c(0) });
    }

    /// The same, if `condition` holds after `comparison`.
    pub(super) fn deoptimise_if(
        &mut self,
        condition: Condition,
        comparison: Op,
        blamed: Option<usize>,
    ) -> Result<(), Unlowerable> {
        let flags = Some(self.scratch_flags.ok_or(Unlowerable)?);
        self.emit(Op { flags_out: flags, ..comparison });
        self.known.in_host = None;
        let test = Op { flags_in: flags, ..Op::new(Opcode::Branch(condition), Size::B64) };
        self.branch(test, 0, |this| this.deoptimise(blamed));
        Ok(())
    }
}

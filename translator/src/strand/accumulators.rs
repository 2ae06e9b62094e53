//! Moves the values that never leave their strand from common registers to its accumulator.

use plait_frontend::ir::{Access, Bank, Reg, Region, TraceId};

use super::{MAX_STRANDS, StrandOp};
use crate::dependence::{Liveness, ends_trace};
use crate::registers::RegMap;

/// Who uses a value, as seen from before them.
#[derive(Clone, Copy, Default)]
enum Users {
    #[default]
    Nobody,
    Strand {
        strand: u8,
        last: usize,
    },
    /// Several strands, or a fault or an exit.
    Many,
}

#[derive(Clone, Default)]
pub(crate) struct Accumulators {
    users: RegMap<Users>,
}

impl Accumulators {
    /// `strand_ops` has an entry for each operation of the region.
    pub fn allocate(&mut self, region: &mut Region, trace: TraceId, liveness: &Liveness, strand_ops: &[StrandOp]) {
        self.users.clear();
        let ops = region[trace].ops.start as usize..region[trace].ops.end as usize;
        if !region.ops[ops.clone()].last().is_some_and(ends_trace) {
            self.share(liveness.at_head(TraceId(trace.0 + 1)).iter());
        }
        let mut next_write = [usize::MAX; MAX_STRANDS];
        for index in ops.rev() {
            let op = region.ops[index];
            let own = strand_ops[index].strand;
            let is_whole_write = op.guard.is_none() && matches!(op.access, Access::Plain | Access::Speculative);
            if let Some(reg) = op.dst.reg().filter(|&reg| is_whole_write && is_candidate(reg) && op.dst2 != Some(reg))
                && let Users::Strand { strand, last } = self.users.get(reg)
                && strand == own
                && last <= next_write[usize::from(own)]
            {
                let accumulator = Bank::Accumulator.reg(own.into());
                region.ops[index].dst = accumulator.into();
                for user in &mut region.ops[index + 1..=last] {
                    user.rename_reads(|read| if read == reg { accumulator } else { read });
                }
                next_write[usize::from(own)] = index;
            }
            for reg in op.writes() {
                *self.users.at(reg) = if is_whole_write { Users::Nobody } else { Users::Many };
            }
            for reg in op.reads() {
                *self.users.at(reg) = match self.users.get(reg) {
                    Users::Nobody => Users::Strand { strand: own, last: index },
                    users @ Users::Strand { strand, .. } if strand == own => users,
                    _ => Users::Many,
                };
            }
            if op.may_fault() {
                self.share(region.pending_at(op.site).iter().map(|write| write.source));
            }
            if let Some(live) = liveness.at_exit(region, &op) {
                self.share(live.iter());
            }
        }
    }

    fn share(&mut self, registers: impl Iterator<Item = Reg>) {
        for reg in registers {
            *self.users.at(reg) = Users::Many;
        }
    }
}

fn is_candidate(reg: Reg) -> bool {
    reg.bank() == Bank::Integer && !reg.is_guest()
}

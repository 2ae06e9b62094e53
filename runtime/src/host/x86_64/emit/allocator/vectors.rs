//! Gives vector temporaries the host registers of guest vectors that the region never names.

use plait_frontend::ir::Op;

use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::registers::Xmm;

impl Emitter<'_> {
    /// Finds a host register for the result of `op`, if that is a new vector temporary and one is free.
    pub(super) fn place_vector(&mut self, op: &Op) {
        let (Some(allocator), Some(dst)) = (&mut self.allocator, op.dst.reg()) else { return };
        let placement = &mut self.state.vectors;
        if !dst.is_vector() || dst.is_guest() || placement.host(dst).is_some() {
            return;
        }
        if allocator.liveness.may_not_write(op) || op.reads().any(|reg| reg == dst) {
            return;
        }
        let latest = &mut allocator.latest_vectors;
        let free = Xmm::all().filter(|&host| placement.owner(host).is_none());
        if let Some(host) = free.max_by_key(|&host| (latest.owner(host) == Some(dst), latest.owner(host).is_none())) {
            placement.set(host, Some(dst));
            latest.set(host, Some(dst));
        }
    }
}

//! The ALAT, worked out while lowering. An entry is the address of its load, and only a store that may hit it has code.

use plait_frontend::ir::{Address, Condition, Op, Opcode, Reg, Size};

use super::knowledge::{Entry, is_integer};
use super::{Lowering, Unlowerable};

/// Entries with one base are checked together if they lie within so many bytes, as the fields of a record do.
const LONGEST_SPAN: i64 = 256;

impl Lowering<'_> {
    /// Comes before an advanced load.
    pub(super) fn add_entry(&mut self, op: &Op) -> Result<(), Unlowerable> {
        let Some(reg) = op.dst.reg() else { return Ok(()) };
        self.known.entries.retain(|entry| entry.reg != reg);
        if !self.entries.after[self.place.op].contains(reg) {
            return Ok(());
        }
        if self.known.entries.len() >= self.alat_entries {
            return Err(Unlowerable);
        }
        let Address { mut base, index, bytes, displacement: mut offset, .. } = op.address;
        if index.is_some() || !base.is_none_or(is_integer) {
            let address = self.spare_register()?;
            self.emit(Op::new(Opcode::Lea, Size::B64).to(address).at(Address { bytes: 0, ..op.address }));
            (base, offset) = (Some(address), 0);
        }
        self.known.entries.push(Entry { reg, base, offset, bytes, load: self.place.op });
        Ok(())
    }

    /// A check passes if its entry is known, and so needs no code.
    pub(super) fn check_entry(&mut self, reg: Option<Reg>) -> Result<(), Unlowerable> {
        if self.known.entries.iter().any(|entry| Some(entry.reg) == reg) { Ok(()) } else { Err(Unlowerable) }
    }

    /// Comes before a store. It deoptimises if that may hit an entry.
    pub(super) fn check_store(&mut self, op: &Op) -> Result<(), Unlowerable> {
        let Address { base, index, bytes, displacement, .. } = op.address;
        let is_decided = |entry: &Entry| index.is_none() && entry.base == base;
        let is_hit = |entry: &Entry| {
            let distance = displacement.wrapping_sub(entry.offset);
            -i64::from(bytes) < distance && distance < entry.bytes.into()
        };
        self.known.entries.retain(|entry| !(is_decided(entry) && is_hit(entry)));

        let mut entries: Vec<Entry> = self.known.entries.iter().copied().filter(|entry| !is_decided(entry)).collect();
        entries.sort_by_key(|entry| (entry.base, entry.offset));
        let mut rest = &entries[..];
        while let Some(first) = rest.first() {
            let end = |entry: &Entry| entry.offset.saturating_sub(first.offset).saturating_add(entry.bytes.into());
            let near = rest.iter().take_while(|entry| entry.base == first.base && end(entry) <= LONGEST_SPAN);
            let (count, span) = (near.clone().count().max(1), near.map(end).max().unwrap_or(first.bytes.into()));
            self.deoptimise_if_within(op, first, span)?;
            rest = &rest[count..];
        }
        Ok(())
    }

    /// The store's last byte is less than both lengths past the span's first byte only if they overlap.
    fn deoptimise_if_within(&mut self, store: &Op, first: &Entry, span: i64) -> Result<(), Unlowerable> {
        let (distance, reach) = (self.scratch[0], i64::from(store.address.bytes) - 1);
        let displacement = store.address.displacement.wrapping_add(reach).wrapping_sub(first.offset);
        self.emit(Op::new(Opcode::Lea, Size::B64).to(distance).at(Address { displacement, bytes: 0, ..store.address }));
        if let Some(base) = first.base {
            self.emit(Op::new(Opcode::Sub, Size::B64).to(distance).a(distance).b(base).flagless());
        }
        let is_within = Op::new(Opcode::Compare, Size::B64).a(distance).b(span + reach);
        self.deoptimise_if(Condition::Below, is_within, Some(first.load))
    }
}

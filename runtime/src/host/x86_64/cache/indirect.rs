//! The tables through which indirect jumps find their code.
//!
//! A jump goes straight to the stub that the low 16 bits of its target select. The stub compares the whole address, and
//! passes any other on to the next stub of the same bucket. A bucket that gets crowded leads instead to a second table,
//! whose index takes longer to compute and depends on the whole address.

use std::sync::atomic::{AtomicU64, Ordering};

use dynasmrt::dynasm;
use rustc_hash::{FxHashMap, FxHashSet};

use super::memory::CodeMemory;
use crate::host::x86_64::assembler::{Assembler, Rm};
use crate::host::x86_64::emit::IndirectStub;
use crate::host::x86_64::encodings::JMP_RM;
use crate::host::x86_64::low_memory::{Buckets, LowMemory, LowTables};
use crate::host::x86_64::registers::RCX;

/// A chain of this many stubs is slower than the second table.
const CROWDED: usize = 4;
/// A longer chain would be slower than the dispatcher, which finds the targets that have no stub.
const LONGEST_CHAIN: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Bucket {
    First(u16),
    Second(u16),
}

fn fill(buckets: &Buckets, target: u64) {
    for bucket in buckets {
        bucket.store(target, Ordering::Relaxed);
    }
}

pub struct IndirectTargets {
    /// The second table is filled when a bucket first gets crowded, since most programs never need it.
    low: LowMemory,
    /// Each bucket's stubs. The last is tried first.
    chains: FxHashMap<Bucket, Vec<(u64, IndirectStub)>>,
    /// The buckets of the first table that lead to the second.
    crowded: FxHashSet<u16>,
    /// The code that they lead to.
    second_look_up: u64,
    indirect_miss: u64,
}

/// The index into the second table, as [`IndirectTargets::emit_second_look_up`] computes it.
fn spread(guest: u64) -> u16 {
    let folded = (guest.swap_bytes() as u32).wrapping_add(guest as u32);
    ((folded >> 16) as u16).wrapping_add(guest as u16)
}

impl IndirectTargets {
    pub fn new(low: LowMemory) -> IndirectTargets {
        let (chains, crowded) = Default::default();
        IndirectTargets { low, chains, crowded, second_look_up: 0, indirect_miss: 0 }
    }

    /// The target is in R11. No shift will do, since the flags are the guest's.
    pub fn emit_second_look_up(&mut self, asm: &mut Assembler) {
        self.second_look_up = asm.here();
        dynasm!(asm ; .arch x64 ; mov rcx, r11 ; bswap rcx ; lea ecx, [rcx + r11]);
        dynasm!(asm ; .arch x64 ; bswap ecx ; xchg cl, ch ; lea ecx, [rcx + r11] ; movzx ecx, cx);
        asm.legacy_rm(JMP_RM, Rm::indexed(None, RCX, 3, self.low.address() + LowTables::SECOND));
    }

    /// Sends every jump to `indirect_miss`.
    pub fn clear(&mut self, indirect_miss: u64) {
        self.indirect_miss = indirect_miss;
        self.chains.clear();
        self.crowded.clear();
        fill(&self.low.tables().first, indirect_miss);
    }

    /// Whether `guest` has a stub, or may have been refused one for lack of room.
    pub fn has_seen(&self, guest: u64) -> bool {
        let chain = self.chains.get(&self.bucket(guest));
        chain.is_some_and(|chain| chain.len() == LONGEST_CHAIN || chain.iter().any(|&(address, _)| address == guest))
    }

    pub fn stub_of(&self, guest: u64) -> Option<IndirectStub> {
        self.chains.get(&self.bucket(guest))?.iter().find(|&&(address, _)| address == guest).map(|&(_, stub)| stub)
    }

    /// Replaces or removes the stub of `guest`. A stub goes first, and only ever leads on to those that were set before
    /// it, so a thread that is partway along the chain cannot go round in a circle. A full chain loses its oldest.
    pub fn set(&mut self, guest: u64, stub: Option<IndirectStub>, memory: &CodeMemory) {
        let bucket = self.bucket(guest);
        let chain = self.chains.entry(bucket).or_default();
        chain.retain(|&(address, _)| address != guest);
        chain.extend(stub.map(|stub| (guest, stub)));
        chain.drain(..chain.len().saturating_sub(LONGEST_CHAIN));
        let mut first = self.indirect_miss;
        for (_, stub) in &*chain {
            memory.patch_branch(stub.miss_fixup, first);
            first = stub.start;
        }
        match bucket {
            Bucket::First(index) if chain.len() == CROWDED => self.move_to_second_table(index, memory),
            _ => self.word(bucket).store(first, Ordering::Release),
        }
    }

    /// Lets jumps to `guest` go to a stub that passes all others to the dispatcher, if its bucket is empty. It joins no
    /// chain, and gives way to the first stub that does.
    #[inline]
    pub fn offer(&self, guest: u64, stub: u64) {
        self.replace_word(guest, self.indirect_miss, stub);
    }

    /// Undoes [`offer`](Self::offer).
    pub fn withdraw(&self, guest: u64, stub: u64) {
        self.replace_word(guest, stub, self.indirect_miss);
    }

    #[inline]
    fn replace_word(&self, guest: u64, old: u64, new: u64) {
        let word = self.word(Bucket::First(guest as u16));
        if word.load(Ordering::Relaxed) == old {
            word.store(new, Ordering::Release);
        }
    }

    fn word(&self, bucket: Bucket) -> &AtomicU64 {
        match bucket {
            Bucket::First(index) => &self.low.tables().first[usize::from(index)],
            Bucket::Second(index) => &self.low.tables().second[usize::from(index)],
        }
    }

    fn bucket(&self, guest: u64) -> Bucket {
        if self.crowded.contains(&(guest as u16)) { Bucket::Second(spread(guest)) } else { Bucket::First(guest as u16) }
    }

    fn move_to_second_table(&mut self, index: u16, memory: &CodeMemory) {
        if self.crowded.is_empty() {
            fill(&self.low.tables().second, self.indirect_miss);
        }
        self.crowded.insert(index);
        for (guest, stub) in self.chains.remove(&Bucket::First(index)).unwrap_or_default() {
            self.set(guest, Some(stub), memory);
        }
        self.word(Bucket::First(index)).store(self.second_look_up, Ordering::Release);
    }
}

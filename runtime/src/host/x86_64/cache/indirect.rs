//! The tables through which indirect jumps find their code.
//!
//! A jump goes straight to the stub that the low 16 bits of its target select. The stub compares the whole address, and
//! passes any other on to the next stub of the same bucket. A bucket that gets crowded leads instead to a second table,
//! whose index takes longer to compute and depends on the whole address.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use dynasmrt::dynasm;
use rustc_hash::{FxHashMap, FxHashSet};

use super::memory::CodeMemory;
use crate::host::x86_64::assembler::{Assembler, Rm};
use crate::host::x86_64::emit::IndirectStub;
use crate::host::x86_64::encodings::JMP_RM;
use crate::host::x86_64::low_memory::{BUCKETS, LowTable};
use crate::host::x86_64::registers::RCX;
use crate::memory::OwnMapping;

/// A chain of this many stubs is slower than the second table.
const CROWDED: usize = 4;
/// A longer chain would be slower than the dispatcher, which finds the targets that have no stub.
const LONGEST_CHAIN: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Bucket {
    First(u16),
    Second(u16),
}

struct Table(OwnMapping);

impl Table {
    fn address(&self) -> i32 {
        self.0.start() as i32
    }

    fn buckets(&self) -> &[AtomicU64; BUCKETS] {
        // SAFETY: the mapping is large enough and aligned, and any bits make a valid entry.
        unsafe { &*(self.0.start() as *const _) }
    }

    fn fill(&self, target: u64) {
        for bucket in self.buckets() {
            bucket.store(target, Ordering::Relaxed);
        }
    }

    fn set(&self, index: u16, target: u64) {
        self.buckets()[usize::from(index)].store(target, Ordering::Release);
    }
}

pub struct IndirectTargets {
    first: Table,
    /// It is filled when the first bucket gets crowded, since most programs never need it.
    second: Table,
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
    pub fn new() -> io::Result<IndirectTargets> {
        let (first, second) = (Table(LowTable::FirstTargets.map()?), Table(LowTable::SecondTargets.map()?));
        let (chains, crowded) = Default::default();
        Ok(IndirectTargets { first, second, chains, crowded, second_look_up: 0, indirect_miss: 0 })
    }

    /// That of the first table.
    pub fn address(&self) -> i32 {
        self.first.address()
    }

    /// The target is in R11. No shift will do, since the flags are the guest's.
    pub fn emit_second_look_up(&mut self, asm: &mut Assembler) {
        self.second_look_up = asm.here();
        dynasm!(asm ; .arch x64 ; mov rcx, r11 ; bswap rcx ; lea ecx, [rcx + r11]);
        dynasm!(asm ; .arch x64 ; bswap ecx ; xchg cl, ch ; lea ecx, [rcx + r11] ; movzx ecx, cx);
        asm.legacy_rm(JMP_RM, Rm::indexed(None, RCX, 3, self.second.address()));
    }

    /// Sends every jump to `indirect_miss`.
    pub fn clear(&mut self, indirect_miss: u64) {
        self.indirect_miss = indirect_miss;
        self.chains.clear();
        self.crowded.clear();
        self.first.fill(indirect_miss);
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
            Bucket::First(index) => self.first.set(index, first),
            Bucket::Second(index) => self.second.set(index, first),
        }
    }

    fn bucket(&self, guest: u64) -> Bucket {
        if self.crowded.contains(&(guest as u16)) { Bucket::Second(spread(guest)) } else { Bucket::First(guest as u16) }
    }

    fn move_to_second_table(&mut self, index: u16, memory: &CodeMemory) {
        if self.crowded.is_empty() {
            self.second.fill(self.indirect_miss);
        }
        self.crowded.insert(index);
        for (guest, stub) in self.chains.remove(&Bucket::First(index)).unwrap_or_default() {
            self.set(guest, Some(stub), memory);
        }
        self.first.set(index, self.second_look_up);
    }
}

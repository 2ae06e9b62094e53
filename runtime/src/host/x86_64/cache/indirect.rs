//! The table through which indirect jumps find their code.
//!
//! A jump goes straight to the stub that the low 16 bits of its target select. The stub compares the whole address, and
//! passes any other on to the next stub of the same bucket. The table lies in the lowest 2 GB, so that it can be
//! addressed with no register.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use rustc_hash::FxHashMap;

use crate::host::x86_64::emit::IndirectStub;
use crate::host::x86_64::executable::Executable;
use crate::memory::OwnMapping;

const BUCKETS: usize = 1 << 16;
/// Just under the part of the address space that sanitizers and Java heaps ask for.
const PREFERRED_ADDRESS: u64 = 0x7fe0_0000;
/// Below where linkers put a program, for one so large that it covers the rest.
const LAST_RESORT: u64 = 0x10_0000;
/// A longer chain would be slower than the dispatcher, which finds the targets that have no stub.
const LONGEST_CHAIN: usize = 16;

pub struct IndirectTargets {
    mapping: OwnMapping,
    /// Each bucket's stubs. The last is tried first.
    chains: FxHashMap<u16, Vec<(u64, IndirectStub)>>,
    indirect_miss: u64,
}

impl IndirectTargets {
    pub fn new() -> io::Result<IndirectTargets> {
        let map = |address, placement| {
            let flags = libc::MAP_PRIVATE | libc::MAP_POPULATE | placement;
            OwnMapping::near(address, 8 * BUCKETS as u64, libc::PROT_READ | libc::PROT_WRITE, flags)
        };
        let mapping =
            map(PREFERRED_ADDRESS, libc::MAP_32BIT).or_else(|_| map(LAST_RESORT, libc::MAP_FIXED_NOREPLACE))?;
        Ok(IndirectTargets { mapping, chains: FxHashMap::default(), indirect_miss: 0 })
    }

    pub fn address(&self) -> i32 {
        self.mapping.start() as i32
    }

    fn table(&self) -> &[AtomicU64; BUCKETS] {
        // SAFETY: the mapping is large enough and aligned, and any bits make a valid entry.
        unsafe { &*(self.mapping.start() as *const _) }
    }

    /// Sends every jump to `indirect_miss`.
    pub fn clear(&mut self, indirect_miss: u64) {
        self.indirect_miss = indirect_miss;
        self.chains.clear();
        for bucket in self.table() {
            bucket.store(indirect_miss, Ordering::Relaxed);
        }
    }

    /// Whether `guest` has a stub, or may have been refused one for lack of room.
    pub fn has_seen(&self, guest: u64) -> bool {
        let chain = self.chains.get(&(guest as u16));
        chain.is_some_and(|chain| chain.len() == LONGEST_CHAIN || chain.iter().any(|&(address, _)| address == guest))
    }

    /// Replaces or removes the stub of `guest`. A new stub goes first, and only ever leads on to older ones, so a thread
    /// that is partway along the chain cannot go round in a circle. A full chain loses its oldest.
    pub fn set(&mut self, guest: u64, stub: Option<IndirectStub>, memory: &Executable) {
        let chain = self.chains.entry(guest as u16).or_default();
        chain.retain(|&(address, _)| address != guest);
        if let Some(stub) = stub {
            chain.push((guest, stub));
        }
        chain.drain(..chain.len().saturating_sub(LONGEST_CHAIN));
        let mut first = self.indirect_miss;
        for (_, stub) in chain {
            memory.patch_branch(stub.miss_fixup, first);
            first = stub.start;
        }
        self.table()[usize::from(guest as u16)].store(first, Ordering::Release);
    }
}

//! The table through which indirect jumps find their code.
//!
//! A jump goes straight to the gate that the low 16 bits of its target select. The gate compares the whole address, and
//! passes any other on to the next gate of the same bucket. The table lies in the lowest 2 GB, so that it can be
//! addressed with no register.

use std::io;
use std::ptr;
use std::sync::atomic::{AtomicU64, Ordering};

use rustc_hash::FxHashMap;

use crate::x86_64::emit::Gate;
use crate::x86_64::executable::Executable;

const BUCKETS: usize = 1 << 16;
/// Just under the part of the address space that sanitizers and Java heaps ask for.
const PREFERRED_ADDRESS: usize = 0x7fe0_0000;

pub struct Gates {
    table: &'static [AtomicU64; BUCKETS],
    /// Each bucket's gates. The last is tried first.
    chains: FxHashMap<u16, Vec<(u64, Gate)>>,
    ungated: u64,
}

impl Gates {
    pub fn new() -> io::Result<Gates> {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_32BIT | libc::MAP_POPULATE;
        // SAFETY: without MAP_FIXED the address is only a hint, so nothing is replaced.
        let start = unsafe {
            libc::mmap(ptr::without_provenance_mut(PREFERRED_ADDRESS), 8 * BUCKETS, protection, flags, -1, 0)
        };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the mapping is large enough, aligned and zeroed, and lasts until `self` is dropped.
        Ok(Gates { table: unsafe { &*start.cast() }, chains: FxHashMap::default(), ungated: 0 })
    }

    pub fn address(&self) -> i32 {
        self.table.as_ptr() as i32
    }

    /// Sends every jump to `ungated`.
    pub fn clear(&mut self, ungated: u64) {
        self.ungated = ungated;
        self.chains.clear();
        self.table.iter().for_each(|bucket| bucket.store(ungated, Ordering::Relaxed));
    }

    pub fn has(&self, guest: u64) -> bool {
        self.chains.get(&(guest as u16)).is_some_and(|chain| chain.iter().any(|&(address, _)| address == guest))
    }

    /// Replaces or removes the gate of `guest`. A new gate goes first, and only ever leads on to older ones, so a thread
    /// that is partway along the chain cannot go round in a circle.
    pub fn set(&mut self, guest: u64, gate: Option<Gate>, memory: &Executable) {
        let chain = self.chains.entry(guest as u16).or_default();
        chain.retain(|&(address, _)| address != guest);
        chain.extend(gate.map(|gate| (guest, gate)));
        let first = chain.iter().fold(self.ungated, |next, (_, gate)| {
            memory.aim(gate.onward, next);
            gate.start
        });
        self.table[usize::from(guest as u16)].store(first, Ordering::Release);
    }
}

impl Drop for Gates {
    fn drop(&mut self) {
        // SAFETY: the table is not lent out, and the code that uses it goes with it.
        unsafe { libc::munmap(self.table.as_ptr().cast_mut().cast(), 8 * BUCKETS) };
    }
}

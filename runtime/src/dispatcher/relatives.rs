//! Lets a process learn from its forked children.
//!
//! A shell's subshells all run the same code, which the shell itself never does. So each child lists the blocks that it has had
//! to translate, in memory that the family shares, and a process translates those before it next forks.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Dispatcher;
use crate::memory::OwnMapping;
use crate::tier::Tier;

/// It is only advice, so entries may be lost or stale.
#[repr(C)]
struct Ring {
    written: AtomicU64,
    heads: [AtomicU64; 2047],
}

pub struct Relatives {
    ring: OwnMapping,
    read: u64,
    /// The first process has no parent to tell.
    pub is_child: bool,
}

impl Relatives {
    fn new() -> io::Result<Relatives> {
        let ring = OwnMapping::with(size_of::<Ring>() as u64, libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED)?;
        Ok(Relatives { ring, read: 0, is_child: false })
    }

    fn ring(&self) -> &Ring {
        // SAFETY: the mapping is large enough and aligned, and any bits make a valid ring.
        unsafe { &*(self.ring.start() as *const Ring) }
    }

    pub fn tell(&self, head: u64) {
        if self.is_child {
            let Ring { written, heads } = self.ring();
            heads[written.fetch_add(1, Relaxed) as usize % heads.len()].store(head, Relaxed);
        }
    }

    fn take_news(&mut self) -> Vec<u64> {
        let Ring { written, heads } = self.ring();
        let written = written.load(Relaxed);
        let first = self.read.max(written.saturating_sub(heads.len() as u64));
        let news = (first..written).map(|index| heads[index as usize % heads.len()].load(Relaxed)).collect();
        self.read = written;
        news
    }
}

impl Dispatcher {
    /// For a thread that is about to fork, and holds no lock.
    pub(crate) fn learn_from_relatives(&self) {
        let mut cache = self.lock();
        if cache.relatives.is_none() && cache.configuration.translates_ahead() {
            cache.relatives =
                Relatives::new().inspect_err(|error| log::debug!("children keep what they learn: {error}")).ok();
        }
        let is_wanted = cache.configuration.translates_ahead();
        let news = cache.relatives.as_mut().filter(|_| is_wanted).map_or(Vec::new(), Relatives::take_news);
        drop(cache);
        for head in news {
            let cache = self.lock();
            if cache.pages.is_fixed_at(head) && cache.map.find(head, Tier::Cold).is_none() {
                drop(cache);
                self.translate(head, Tier::Cold);
            }
        }
    }
}

//! Write-protects pages that the guest may write, where that can be undone and cuts no system call short.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Weak};

use crate::fail;
use crate::memory::{PAGE, SpareMappings, page_of};

/// Each span of protected pages costs two of the process's 65,530 mappings, which the guest may need.
const MAX_SPANS: isize = 2048;
/// A process can be one over its limit, and taking a span out of a mapping splits that twice.
const SPARE_MAPPINGS: u64 = 3;
/// A prime, since mappings often lie a power of two apart.
const REMAINDERS: usize = 2039;

/// A thread's system call, which would fail after its effect if its result met a protected page.
pub trait KernelWrites: Send + Sync {
    fn may_write(&self, range: &Range<u64>) -> bool;
}

/// What system calls can learn of the protected pages without the lock.
pub struct ProtectedPages {
    ever_had_any: AtomicBool,
    /// How many there are with each remainder of their page number.
    counts: Box<[AtomicU32]>,
}

impl Default for ProtectedPages {
    fn default() -> ProtectedPages {
        ProtectedPages { ever_had_any: false.into(), counts: (0..REMAINDERS).map(|_| AtomicU32::new(0)).collect() }
    }
}

impl ProtectedPages {
    pub fn ever_had_any(&self) -> bool {
        self.ever_had_any.load(Ordering::SeqCst)
    }

    pub fn may_overlap(&self, range: &Range<u64>) -> bool {
        let pages = (page_of(range.start)..range.end).step_by(PAGE as usize);
        pages.take(REMAINDERS).any(|page| self.count(page).load(Ordering::SeqCst) != 0)
    }

    fn count(&self, page: u64) -> &AtomicU32 {
        &self.counts[(page / PAGE) as usize % REMAINDERS]
    }

    fn add(&self, page: u64) {
        self.ever_had_any.store(true, Ordering::SeqCst);
        self.count(page).fetch_add(1, Ordering::SeqCst);
    }

    fn remove(&self, page: u64) {
        self.count(page).fetch_sub(1, Ordering::SeqCst);
    }
}

#[derive(Default)]
pub struct WriteProtection {
    /// The protection that the guest has asked for, for each page that is protected.
    pages: BTreeMap<u64, i32>,
    /// How many unbroken spans they make.
    spans: isize,
    pub summary: Arc<ProtectedPages>,
    /// How often a page has stopped being protected. A write that faulted before the latest time may now succeed.
    pub releases: u64,
    /// The host may refuse to give a page its protection back.
    pub is_forbidden: bool,
    pub writers: Vec<Weak<dyn KernelWrites>>,
    spare: Option<SpareMappings>,
}

fn set_protection(range: Range<u64>, protection: i32) -> io::Result<()> {
    let (start, length) = (range.start as *mut libc::c_void, (range.end - range.start) as usize);
    // SAFETY: it is the guest's memory, which Rust reaches only through accesses that may fault.
    let result = unsafe { libc::mprotect(start, length, protection | libc::PROT_READ) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

impl WriteProtection {
    pub fn covers(&self, page: u64) -> bool {
        self.pages.contains_key(&page)
    }

    pub fn first_within(&self, range: &Range<u64>) -> Option<u64> {
        self.pages.range(page_of(range.start)..range.end.max(range.start)).next().map(|(&page, _)| page)
    }

    /// Says whether it did.
    pub fn protect(&mut self, page: u64, protection: i32) -> bool {
        if self.is_forbidden || self.spans + self.spans_added_by(page) > MAX_SPANS {
            return false;
        }
        if self.spare.is_none() {
            self.spare = SpareMappings::new(SPARE_MAPPINGS).ok();
        }
        // A call says what it writes and then reads the summary. So it is either seen here, or releases the page itself.
        self.summary.add(page);
        let range = page..page + PAGE;
        let is_protected = self.spare.is_some()
            && !self.writers.iter().filter_map(Weak::upgrade).any(|writer| writer.may_write(&range))
            && set_protection(range, protection & !libc::PROT_WRITE).is_ok();
        if is_protected {
            self.pages.insert(page, protection);
            self.spans += self.spans_added_by(page);
        } else {
            self.summary.remove(page);
        }
        is_protected
    }

    /// Makes a protected page writable again, and says whether the host allowed that.
    pub fn release(&mut self, page: u64) -> bool {
        let is_released = set_protection(page..page + PAGE, self.pages[&page]).is_ok();
        if is_released {
            self.forget(page..page + PAGE);
        }
        is_released
    }

    /// The protected pages that make one mapping with `page`.
    pub fn span_around(&self, page: u64) -> Range<u64> {
        let is_alike = |other: u64| self.pages.get(&other) == self.pages.get(&page);
        let mut span = page..page + PAGE;
        while is_alike(span.start.wrapping_sub(PAGE)) {
            span.start -= PAGE;
        }
        while is_alike(span.end) {
            span.end += PAGE;
        }
        span
    }

    /// For a process that has no mappings left, since a whole span seldom needs any.
    pub fn release_span(&mut self, span: Range<u64>) {
        let protection = self.pages[&span.start];
        let released = set_protection(span.clone(), protection).or_else(|_| {
            self.spare = None;
            set_protection(span.clone(), protection)
        });
        if let Err(error) = released {
            fail(format_args!("cannot make the guest's code at {:#x} writable again: {error}", span.start));
        }
        self.forget(span);
    }

    /// For pages whose protection the kernel has replaced.
    pub fn forget(&mut self, range: Range<u64>) {
        while let Some(page) = self.first_within(&range) {
            self.pages.remove(&page);
            self.summary.remove(page);
            self.spans -= self.spans_added_by(page);
            self.releases += 1;
        }
    }

    fn spans_added_by(&self, page: u64) -> isize {
        1 - isize::from(self.covers(page.wrapping_sub(PAGE))) - isize::from(self.covers(page.wrapping_add(PAGE)))
    }
}

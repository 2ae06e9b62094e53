//! Memory for generated code.
//!
//! It is private, and both writable and executable. So a forked child gets its own copy for nothing, huge pages can back
//! it, and no region costs an `mprotect`. Where the host forbids such memory, shared pages are mapped twice, once to run
//! and once to write, and a `fork` has to copy them.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use libc::{MAP_PRIVATE, MAP_SHARED, PROT_EXEC, PROT_READ, PROT_WRITE};

use crate::memory::OwnMapping;

/// The unit in which a `fork` copies code.
const CHUNK_BYTES: u64 = 16 << 10;

/// Code, and after it data that the code can reach.
pub struct Executable {
    mapping: OwnMapping,
    code: Range<u64>,
    second_view: Option<WritableView>,
}

struct WritableView {
    mapping: OwnMapping,
    /// For each chunk.
    is_written: Box<[AtomicBool]>,
}

/// Shared pages in their two views, on their way to becoming an [`Executable`]'s.
pub struct SharedCode {
    runnable: OwnMapping,
    writable: OwnMapping,
}

impl SharedCode {
    /// The pages begin as executable, since a host may let no mapping become so later.
    fn new(bytes: u64) -> io::Result<SharedCode> {
        let runnable = OwnMapping::with(bytes, PROT_READ | PROT_EXEC, MAP_SHARED)?;
        let writable = OwnMapping::new(bytes)?;
        writable.alias(writable.range(), &runnable)?;
        writable.protect(writable.range(), PROT_READ | PROT_WRITE)?;
        Ok(SharedCode { runnable, writable })
    }
}

impl Executable {
    /// It lies at `hint` if that is free, with 0 for the kernel's choice, and among plait's other mappings if there is none.
    /// Both sizes are whole pages.
    pub fn reserve(hint: Option<u64>, code_bytes: u64, data_bytes: u64) -> io::Result<Executable> {
        let map = |protection| match hint {
            Some(hint) => OwnMapping::near(hint, code_bytes + data_bytes, protection, MAP_PRIVATE),
            None => OwnMapping::with(code_bytes + data_bytes, protection, MAP_PRIVATE),
        };
        let code_in = |mapping: &OwnMapping| mapping.start()..mapping.start() + code_bytes;
        match map(PROT_READ | PROT_WRITE | PROT_EXEC) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            mapped => return mapped.map(|mapping| Executable { code: code_in(&mapping), mapping, second_view: None }),
        }
        let mapping = map(PROT_READ | PROT_WRITE)?;
        let SharedCode { runnable, writable } = SharedCode::new(code_bytes)?;
        mapping.alias(code_in(&mapping), &runnable)?;
        let is_written = (0..code_bytes.div_ceil(CHUNK_BYTES)).map(|_| AtomicBool::new(false)).collect();
        let second_view = Some(WritableView { mapping: writable, is_written });
        Ok(Executable { code: code_in(&mapping), mapping, second_view })
    }

    /// For a mapping that is writable and executable, all of which counts as code.
    pub fn of(mapping: OwnMapping) -> Executable {
        Executable { code: mapping.range(), mapping, second_view: None }
    }

    /// Whether the host allows memory that is writable and executable.
    pub fn is_writable_in_place(&self) -> bool {
        self.second_view.is_none()
    }

    /// The addresses of the code.
    pub fn range(&self) -> Range<u64> {
        self.code.clone()
    }

    /// Where to write the code at `address`.
    #[inline]
    fn writable(&self, address: u64, bytes: usize) -> *mut u8 {
        assert!(self.code.start <= address && address + bytes as u64 <= self.code.end);
        let Some(view) = &self.second_view else { return address as *mut u8 };
        let offset = address - self.code.start;
        for chunk in offset / CHUNK_BYTES..(offset + bytes as u64).div_ceil(CHUNK_BYTES) {
            view.is_written[chunk as usize].store(true, Relaxed);
        }
        (view.mapping.start() + offset) as *mut u8
    }

    /// Other threads may be executing there only if `code` is a single byte.
    pub fn write(&self, address: u64, code: &[u8]) {
        // SAFETY: the range is inside the mapping, to which there are no references.
        unsafe { self.writable(address, code.len()).copy_from_nonoverlapping(code.as_ptr(), code.len()) }
    }

    pub fn read(&self, range: Range<u64>) -> Vec<u8> {
        let length = (range.end - range.start) as usize;
        // SAFETY: the range is inside the mapping, and only the owner writes to its code.
        unsafe { std::slice::from_raw_parts(self.writable(range.start, length), length) }.to_vec()
    }

    pub fn word(&self, address: u64) -> u64 {
        // SAFETY: the eight bytes are inside the mapping, and only the owner writes to its code.
        unsafe { self.writable(address, 8).cast::<u64>().read_unaligned() }
    }

    /// In one store, which other threads see whole if it lies within a cache line.
    pub fn patch_word(&self, address: u64, word: u64) {
        // SAFETY: the eight bytes are inside the mapping.
        unsafe {
            std::arch::asm!("mov [{}], {}", in(reg) self.writable(address, 8), in(reg) word, options(nostack, preserves_flags));
        }
    }

    /// The data, as counters.
    pub fn counters(&self) -> &[AtomicU32] {
        let count = (self.mapping.range().end - self.code.end) as usize / size_of::<u32>();
        // SAFETY: the data starts a page of the mapping, and any bits make a valid counter.
        unsafe { std::slice::from_raw_parts(self.code.end as *const AtomicU32, count) }
    }

    /// Patches the branch whose displacement is at `fixup`, in one store, since other threads may be running it.
    pub fn patch_branch(&self, fixup: u64, target: u64) {
        let displacement = target.wrapping_sub(fixup + 4) as u32;
        // SAFETY: the four bytes are inside the mapping.
        unsafe {
            std::arch::asm!("mov [{}], {:e}", in(reg) self.writable(fixup, 4), in(reg) displacement, options(nostack, preserves_flags));
        }
    }

    /// Asks for huge pages, which ease the instruction TLB.
    pub fn prefer_huge_pages(&self, range: Range<u64>) {
        if self.second_view.is_none() {
            self.mapping.prefer_huge_pages(range);
        }
    }

    /// A copy for the child of a `fork` to [adopt](Self::adopt), if the kernel will not make one. Nothing may write
    /// between this and the `fork`.
    pub fn copy_for_child(&self) -> io::Result<Option<SharedCode>> {
        let Some(view) = &self.second_view else { return Ok(None) };
        let bytes = self.code.end - self.code.start;
        let copy = SharedCode::new(bytes)?;
        let offsets = (0..bytes).step_by(CHUNK_BYTES as usize);
        for (offset, _) in offsets.zip(&view.is_written).filter(|(_, is_written)| is_written.load(Relaxed)) {
            let (from, to) = (view.mapping.start() + offset, copy.writable.start() + offset);
            // SAFETY: the chunk is inside both mappings, which are apart.
            unsafe { (to as *mut u8).copy_from_nonoverlapping(from as _, CHUNK_BYTES.min(bytes - offset) as usize) };
        }
        Ok(Some(copy))
    }

    pub fn adopt(&self, copy: SharedCode) -> io::Result<()> {
        self.mapping.alias(self.range(), &copy.runnable)?;
        self.second_view.as_ref().map_or(Ok(()), |view| view.mapping.alias(view.mapping.range(), &copy.writable))
    }
}

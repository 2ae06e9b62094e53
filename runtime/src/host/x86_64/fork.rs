//! Gives the child of a `fork` generated code of its own, none of it half written.

use std::io;
use std::sync::{Arc, MutexGuard};

use super::CodeCache;
use super::executable::{Executable, SharedCode};
use super::thunk::{SLABS, Slabs};
use crate::lock;

/// While it exists, no thunk is made or dropped. The caller sees to it that the cache does not change.
pub(crate) struct CodeForChild {
    _slabs: MutexGuard<'static, Slabs>,
    copies: Vec<(Arc<Executable>, SharedCode)>,
}

impl CodeForChild {
    pub fn new(cache: Option<&CodeCache>) -> io::Result<CodeForChild> {
        let slabs = lock(&SLABS);
        let mut copies = Vec::new();
        for memory in slabs.all.iter().chain(cache.map(CodeCache::memory)) {
            copies.extend(memory.copy_for_child()?.map(|copy| (memory.clone(), copy)));
        }
        Ok(CodeForChild { _slabs: slabs, copies })
    }

    /// For the child to call, before it runs or writes any code.
    pub fn adopt(self) -> io::Result<()> {
        self.copies.into_iter().try_for_each(|(memory, copy)| memory.adopt(copy))
    }
}

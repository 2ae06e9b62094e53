//! The guest's alternate signal stack, which the kernel never hears of.

use crate::linux::Errno;

/// The smallest stack that `sigaltstack` accepts.
pub const MIN_STACK_BYTES: u64 = 2048;
const SS_AUTODISARM: i32 = 1 << 31;

#[derive(Clone, Copy, Default)]
pub struct AlternateStack {
    base: u64,
    /// 0 if there is none.
    size: u64,
    disarms: bool,
}

impl AlternateStack {
    pub fn contains(&self, pointer: u64) -> bool {
        pointer > self.base && pointer - self.base <= self.size
    }

    pub fn is_in_use(&self, stack_pointer: u64) -> bool {
        !self.disarms && self.contains(stack_pointer)
    }

    /// Where a handler that asks for this stack starts, unless it stays on the stack that it interrupted.
    pub fn entry(&self, stack_pointer: u64) -> Option<u64> {
        (self.size > 0 && !self.is_in_use(stack_pointer)).then(|| self.base.wrapping_add(self.size))
    }

    pub fn disarm_if_asked(&mut self) {
        if self.disarms {
            *self = AlternateStack::default();
        }
    }

    /// The `stack_t` that a signal frame keeps.
    pub fn saved(&self) -> [u64; 3] {
        let mode = if self.size == 0 { libc::SS_DISABLE } else { 0 };
        [self.base, u64::from((mode | if self.disarms { SS_AUTODISARM } else { 0 }) as u32), self.size]
    }

    /// The `stack_t` that `sigaltstack` reports.
    pub fn reported(&self, stack_pointer: u64) -> [u64; 3] {
        let [base, flags, size] = self.saved();
        [base, flags | if self.is_in_use(stack_pointer) { libc::SS_ONSTACK as u64 } else { 0 }, size]
    }

    pub fn set(&mut self, [base, flags, size]: [u64; 3], stack_pointer: u64) -> Result<(), Errno> {
        if self.is_in_use(stack_pointer) {
            return Err(Errno(libc::EPERM));
        }
        let disarms = flags as i32 & SS_AUTODISARM != 0;
        *self = match flags as i32 & !SS_AUTODISARM {
            libc::SS_DISABLE => AlternateStack { base: 0, size: 0, disarms },
            0 | libc::SS_ONSTACK if size < MIN_STACK_BYTES => return Err(Errno(libc::ENOMEM)),
            0 | libc::SS_ONSTACK => AlternateStack { base, size, disarms },
            _ => return Err(Errno::INVALID),
        };
        Ok(())
    }
}

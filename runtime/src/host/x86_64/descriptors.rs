//! Asks the host's CPU about a segment descriptor.

use std::arch::asm;

/// Runs an instruction that reports success in ZF, and may replace the selector in `value` with its answer.
macro_rules! ask {
    ($instruction:literal, $selector:expr) => {{
        let (mut value, succeeded): (u32, u8);
        value = $selector.into();
        // SAFETY: these instructions only read the descriptor tables, and never fault.
        unsafe {
            asm!($instruction, "setz {succeeded}", value = inout(reg) value, succeeded = out(reg_byte) succeeded, options(nomem, nostack))
        };
        (succeeded != 0).then_some(value)
    }};
}

pub fn limit(selector: u16) -> Option<u32> {
    ask!("lsl {value:e}, {value:e}", selector)
}

pub fn rights(selector: u16) -> Option<u32> {
    ask!("lar {value:e}, {value:e}", selector)
}

pub fn is_readable(selector: u16) -> bool {
    ask!("verr {value:x}", selector).is_some()
}

pub fn is_writable(selector: u16) -> bool {
    ask!("verw {value:x}", selector).is_some()
}

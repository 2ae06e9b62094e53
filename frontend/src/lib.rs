//! Turns x86-64 bytes into regions of IR.
//!
//! [`lift`] is the one place that says what an instruction means, [`ir`] is what it says it in, and [`state`] is what
//! the IR acts on. [`form`] strings instructions into regions, to which tools add with [`instrument`].
#![forbid(unsafe_code)]

pub mod call_events;
mod compat;
pub mod faults;
pub mod features;
pub mod form;
pub mod instrument;
pub mod ir;
pub mod lift;
pub mod stack_switches;
pub mod state;

/// The instruction at the start of `bytes`, in Intel's syntax.
pub fn disassemble(bytes: &[u8], address: u64) -> String {
    iced_x86::Decoder::with_ip(64, bytes, address, iced_x86::DecoderOptions::NONE).decode().to_string()
}

/// The length of the instruction at the start of `bytes`.
pub fn instruction_length(bytes: &[u8]) -> usize {
    iced_x86::Decoder::new(64, bytes, iced_x86::DecoderOptions::NONE).decode().len()
}

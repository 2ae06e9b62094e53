//! The register stack engine. Each guest call keeps a frame, and the oldest are spilled when the registers run out.

use plait_translator::machine::Parts;

pub struct RegisterStack {
    registers: u32,
    frame: u32,
    /// The registers that hold frames. The running function's is always among them.
    resident: u32,
    spilled: u64,
}

impl RegisterStack {
    pub fn new(parts: &Parts) -> Option<RegisterStack> {
        let (registers, frame) = (parts.stacked_registers, parts.frame_registers);
        (registers > 0).then_some(RegisterStack { registers, frame, resident: frame, spilled: 0 })
    }

    /// How many registers must be spilled.
    pub fn call(&mut self) -> u32 {
        let excess = (self.resident + self.frame).saturating_sub(self.registers);
        self.resident = self.resident + self.frame - excess;
        self.spilled += u64::from(excess);
        excess
    }

    /// How many must be filled.
    pub fn ret(&mut self) -> u32 {
        let callers = self.resident.saturating_sub(self.frame);
        let missing = u64::from(self.frame.saturating_sub(callers)).min(self.spilled);
        self.spilled -= missing;
        self.resident = callers.max(self.frame);
        missing as u32
    }
}

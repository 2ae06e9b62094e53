//! What translated code asks of the runtime.

macro_rules! events {
    ($($(#[$doc:meta])* $event:ident $name:literal,)*) => {
        /// Why a region hands control to the runtime. Guest state is as it was before the instruction, and any operand
        /// is in [`Reg::ARGUMENT`](super::Reg::ARGUMENT). Some have a detail in [`Reg::DETAIL`](super::Reg::DETAIL).
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Event {
            $($(#[$doc])* $event,)*
        }

        impl Event {
            pub const ALL: &[Event] = &[$(Event::$event,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Event::$event => $name,)*
                }
            }
        }
    };
}

events! {
    /// A cold block has run often enough to be optimised.
    Hot "hot",
    /// The thread's clock has reached its deadline.
    Overdrawn "overdrawn",
    /// The guest bytes are no longer those that were translated.
    Stale "stale",
    /// The instruction is complete, and has set the trap or alignment-check flag, or a tool wants its records at once.
    /// The operand is the next address.
    FlagsLoaded "flags_loaded",
    /// A tool asked to stop before the instruction.
    Breakpoint "breakpoint",

    Syscall "syscall",
    /// `int n`, `int3`. The operand is the vector.
    Interrupt "interrupt",
    /// `int1`.
    DebugTrap "debug_trap",
    InvalidOpcode "invalid_opcode",
    /// A valid instruction that the lifter does not know.
    NotLifted "not_lifted",
    GeneralProtection "general_protection",
    /// The instruction runs into memory that is not executable. The operand is the first such address.
    FetchFault "fetch_fault",

    Cpuid "cpuid",
    Xgetbv "xgetbv",
    /// For these four, the operand is the area's address, and the detail is 1 if its pointers have 64 bits.
    Fxsave "fxsave",
    Fxrstor "fxrstor",
    Xsave "xsave",
    Xrstor "xrstor",
    /// For these two, the operand is the MSR's index, and the detail is the number of the data register.
    ReadUserMsr "urdmsr",
    WriteUserMsr "uwrmsr",
    /// The detail has a selector, a segment register's number from bit 16, and from bit 24 the number of a general
    /// register that gets the operand if the load succeeds.
    LoadSegment "load_segment",
    /// The operand is a selector. The detail is the destination's number, plus 256 times its size in bytes.
    SegmentLimit "lsl",
    SegmentRights "lar",
    /// The operand is a selector.
    VerifyRead "verr",
    VerifyWrite "verw",
    /// As `Xsave`.
    Xsavec "xsavec",
}

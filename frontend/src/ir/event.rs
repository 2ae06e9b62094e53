//! What translated code asks of the runtime.

macro_rules! events {
    ($($(#[$doc:meta])* $event:ident $name:literal,)*) => {
        /// Why a region hands control to the runtime. Guest state is as it was before the instruction, and any operand
        /// is in [`Reg::ARGUMENT`](super::Reg::ARGUMENT).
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
    /// The guest bytes are no longer those that were translated.
    Stale "stale",
    /// The instruction is complete, and may have set the trap flag.
    FlagsLoaded "flags_loaded",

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
}

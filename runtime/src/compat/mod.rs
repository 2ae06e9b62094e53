//! Released names that have since been replaced, as aliases and adapters. Nothing in plait uses them.
//!
//! The rest of the runtime only re-exports them at their released paths, declares the released fields that have their
//! types, and asks for [`hooks_for_deprecated_fields`].
#![allow(deprecated)]

mod counting;
mod monitor;
mod observer;
mod watcher;

pub use counting::Tallies;
pub use monitor::Monitor;
pub(crate) use monitor::hooks_for_deprecated_fields;
pub use watcher::Watcher;

/// Whole modules.
pub mod modules {
    #[deprecated = "use `call_graph`, or write a `Tool`"]
    pub mod counting {
        pub use crate::call_graph::{Contexts, Cost, Detail, Edge, Function, FunctionFinder as Names, Graph};
        pub use crate::compat::counting::{Book, Counting, HotRegion, Tallies};
        pub use crate::cpu::{Path, Paths};
    }

    #[deprecated = "renamed `dispatcher`"]
    pub mod engine {
        pub use crate::compat::monitor::Monitor;
        pub use crate::compat::watcher::{Tour, Watched, Watcher};
        pub use crate::cpu::ExitReason as Leave;
        pub use crate::dispatcher::{
            AddressSpace, EngineKind, Options, RegionExit as Passage, Remap, Standalone, Stats, StopReason as Stop,
            Tier,
        };

        pub type Engine = crate::dispatcher::Dispatcher;
    }

    #[deprecated = "use `cpu`"]
    pub mod epic {
        pub use crate::cpu::{Failures, RegisterStack};
    }

    #[deprecated = "renamed `interpreter`"]
    pub mod interpret {
        pub use crate::compat::watcher::Observer;
        pub use crate::interpreter::{Deadlock, Interpreter, IssueOutcome as Outcome};

        pub type Program = crate::interpreter::InterpretedRegion;
        pub type ThreadState = crate::cpu::InterpreterState;
    }

    #[deprecated = "use `host`"]
    pub mod x86_64 {
        pub use crate::host::{HostCompiler, features as host_features};

        pub type Kernel = crate::host::Thunk;

        pub mod signals {
            pub use crate::host::{claim_fault, fault_cause, interrupt};
        }
    }
}

pub mod linux {
    pub use super::observer::Observer;
    use crate::linux::{Errno, Process, SyscallResult, Thread};

    #[deprecated = "renamed `SyscallResult`"]
    pub type Outcome = SyscallResult;

    #[deprecated = "renamed `interrupt_thread`"]
    pub fn nudge(process: i32, thread: i32) {
        crate::linux::interrupt_thread(process, thread);
    }

    impl Thread {
        #[deprecated = "renamed `shares_parent_memory`"]
        pub fn borrows_memory(&self) -> bool {
            self.shares_parent_memory()
        }
    }

    impl Process {
        #[deprecated = "it can overwrite plait's own memory; use `write_memory`"]
        pub fn write(&self, address: u64, bytes: &[u8]) -> Result<(), Errno> {
            // SAFETY: none can be given, which is why this is deprecated.
            unsafe { self.write_for_guest(address, bytes) }
        }
    }
}

pub mod memory {
    #[deprecated = "use `Driver::allow_write`"]
    pub mod watch {
        pub fn watch_writes(watcher: impl Fn(u64) -> bool + Send + Sync + 'static) {
            crate::linux::on_refused_write(watcher);
        }
    }
}

pub mod access {
    use crate::memory::access::{Fault, store_unchecked, write_unchecked};

    #[deprecated = "it can overwrite plait's own memory; use `Process::write_memory` or `store_unchecked`"]
    pub fn store(address: u64, bytes: u8, value: u64) -> Result<(), Fault> {
        // SAFETY: none can be given, which is why this is deprecated.
        unsafe { store_unchecked(address, bytes, value) }
    }

    #[deprecated = "it can overwrite plait's own memory; use `Process::write_memory` or `write_unchecked`"]
    pub fn write(address: u64, bytes: &[u8]) -> Result<(), Fault> {
        // SAFETY: as for `store`.
        unsafe { write_unchecked(address, bytes) }
    }
}

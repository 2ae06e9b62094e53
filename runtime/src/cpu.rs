//! One guest thread's processor.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use plait_frontend::ir::Reg;
use plait_frontend::state::Registers;

use crate::counting::Tallies;
use crate::engine::{Recent, Watcher};
use crate::epic::{Failures, RegisterStack};
use crate::interpret::ThreadState;
use crate::x86_64::HostState;

/// Translated code reaches these fields by their offsets.
#[repr(C)]
pub struct Cpu {
    pub regs: Registers,
    /// Which registers hold the result of a deferred fault.
    pub nat: [bool; Reg::COUNT],
    /// While it is set, the engine stops at the next exact point.
    pub attention: Arc<AtomicBool>,
    pub failures: Failures,
    pub tallies: Tallies,
    pub frames: RegisterStack,
    pub interpreter: ThreadState,
    pub(crate) recent: Recent,
    pub(crate) host: HostState,
    pub watcher: Option<Box<dyn Watcher>>,
}

impl Cpu {
    pub fn new() -> Box<Cpu> {
        Box::new(Cpu {
            regs: Registers::default(),
            nat: [false; Reg::COUNT],
            attention: Arc::default(),
            failures: Failures::default(),
            tallies: Tallies::default(),
            frames: RegisterStack::default(),
            interpreter: ThreadState::seeded(0),
            recent: Recent::default(),
            host: HostState::default(),
            watcher: None,
        })
    }
}

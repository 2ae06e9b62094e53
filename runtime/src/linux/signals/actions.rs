//! The guest's signal actions, and the host actions that stand for them.

use super::{FAULTS, SIGNALS, UNBLOCKABLE, bit, caught, host, members};
use crate::host::syscall::return_from_handler;

pub const SA_RESTORER: i32 = 0x0400_0000;
const SA_EXPOSE_TAGBITS: i32 = 0x800;
/// The flags that the kernel acts on before any handler runs.
const MIRRORED_FLAGS: i32 = libc::SA_NOCLDSTOP | libc::SA_NOCLDWAIT | libc::SA_RESTART;
const KNOWN_FLAGS: i32 = MIRRORED_FLAGS
    | libc::SA_SIGINFO
    | libc::SA_ONSTACK
    | libc::SA_NODEFER
    | libc::SA_RESETHAND
    | SA_RESTORER
    | SA_EXPOSE_TAGBITS;

const IGNORED_BY_DEFAULT: u64 = bit(libc::SIGCHLD) | bit(libc::SIGCONT) | bit(libc::SIGURG) | bit(libc::SIGWINCH);
const STOPS_BY_DEFAULT: u64 = bit(libc::SIGSTOP) | bit(libc::SIGTSTP) | bit(libc::SIGTTIN) | bit(libc::SIGTTOU);

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Action {
    pub handler: u64,
    pub flags: i32,
    pub restorer: u64,
    pub mask: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Ignore,
    Stop,
    Kill,
    Handle,
}

impl Action {
    pub const DEFAULT: Action = Action { handler: libc::SIG_DFL as u64, flags: 0, restorer: 0, mask: 0 };
    pub const IGNORE: Action = Action { handler: libc::SIG_IGN as u64, ..Action::DEFAULT };

    pub fn from_words([handler, flags, restorer, mask]: [u64; 4]) -> Action {
        Action { handler, flags: flags as i32 & KNOWN_FLAGS, restorer, mask: mask & !UNBLOCKABLE }
    }

    pub fn to_words(self) -> [u64; 4] {
        [self.handler, u64::from(self.flags as u32), self.restorer, self.mask]
    }

    pub fn has(self, flag: i32) -> bool {
        self.flags & flag != 0
    }

    pub fn effect(self, signal: i32) -> Effect {
        match self.handler as usize {
            libc::SIG_IGN => Effect::Ignore,
            libc::SIG_DFL if bit(signal) & IGNORED_BY_DEFAULT != 0 => Effect::Ignore,
            libc::SIG_DFL if bit(signal) & STOPS_BY_DEFAULT != 0 => Effect::Stop,
            libc::SIG_DFL => Effect::Kill,
            _ => Effect::Handle,
        }
    }

    pub fn ignores(self, signal: i32) -> bool {
        self.effect(signal) == Effect::Ignore
    }
}

#[derive(Clone)]
pub struct Actions {
    /// `None` where the host still has the action that the process inherited.
    table: [Option<Action>; 64],
    /// Whether plait has something to finish before a signal kills the process.
    catches_fatal: bool,
}

impl Actions {
    pub fn inherit(catches_fatal: bool) -> Actions {
        let mut actions = Actions { table: [None; 64], catches_fatal: false };
        for signal in members(FAULTS) {
            actions.reinstall(signal);
        }
        if catches_fatal {
            actions.catch_fatal();
        }
        actions
    }

    pub fn catch_fatal(&mut self) {
        if !std::mem::replace(&mut self.catches_fatal, true) {
            // Setting an action that ignores a signal would discard one that is pending.
            for signal in members(!(UNBLOCKABLE | IGNORED_BY_DEFAULT | STOPS_BY_DEFAULT)) {
                let action = self.get(signal);
                if action.effect(signal) == Effect::Kill {
                    self.set(signal, action);
                }
            }
        }
    }

    pub fn get(&self, signal: i32) -> Action {
        self.table[signal as usize - 1].unwrap_or_else(|| host::swap_action(signal, None).inherited())
    }

    pub fn set(&mut self, signal: i32, action: Action) {
        self.table[signal as usize - 1] = Some(action);
        host::swap_action(signal, Some(self.for_host(signal, action)));
    }

    /// Installs the host's action again, after something else has changed it.
    pub fn reinstall(&mut self, signal: i32) {
        self.set(signal, self.get(signal));
    }

    /// For a child of `CLONE_CLEAR_SIGHAND`.
    pub fn clear_handlers(&mut self) {
        for signal in SIGNALS {
            if let Some(action) = self.table[signal as usize - 1] {
                self.set(signal, action.inherited());
            }
        }
    }

    fn for_host(&self, signal: i32, action: Action) -> Action {
        let effect = action.effect(signal);
        let flags = action.flags & MIRRORED_FLAGS;
        if effect == Effect::Handle || bit(signal) & FAULTS != 0 || effect == Effect::Kill && self.catches_fatal {
            let restart = if effect == Effect::Handle { 0 } else { libc::SA_RESTART };
            Action {
                handler: caught::catch as *const () as u64,
                flags: flags | restart | libc::SA_SIGINFO | libc::SA_ONSTACK | SA_RESTORER,
                restorer: return_from_handler as *const () as u64,
                mask: u64::MAX,
            }
        } else {
            Action { handler: action.handler, flags, ..Action::DEFAULT }
        }
    }
}

impl Action {
    /// What is left of it after `execve`.
    fn inherited(self) -> Action {
        if self.handler == Action::IGNORE.handler { Action::IGNORE } else { Action::DEFAULT }
    }
}

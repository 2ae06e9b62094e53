//! `fork`, `vfork`, `clone` and `clone3`: reads the request, and sees what kind of child it is for.

use std::sync::Arc;

use libc::{CLONE_CHILD_CLEARTID, CLONE_CHILD_SETTID, CLONE_PARENT_SETTID, CLONE_SETTLS, CLONE_VFORK, CLONE_VM};
use object::pod::bytes_of_slice_mut;
use plait_frontend::ir::Reg;

use super::threads::{ClearedWord, StackAndTls};
use super::{Syscall, at_once};
use crate::cpu::Cpu;
use crate::linux::guest_memory::GuestPointer;
use crate::linux::process::ThreadGroup;
use crate::linux::signals::{ASYNCHRONOUS, bit};
use crate::linux::{Errno, PAGE, SyscallResult, Thread, guest_memory, kernel, lock, pages};

const CLONE_CLEAR_SIGHAND: u64 = 1 << 32;
const EXIT_SIGNAL_BITS: u64 = 0xff;

/// `struct clone_args`, which can express all four calls.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct CloneRequest {
    flags: u64,
    pidfd: u64,
    child_tid: u64,
    parent_tid: u64,
    exit_signal: u64,
    stack: u64,
    stack_size: u64,
    tls: u64,
    placement: [u64; 3],
}

impl CloneRequest {
    fn read(call: &Syscall) -> Result<CloneRequest, Errno> {
        let [flags, stack, parent_tid, child_tid, tls, _] = match call.number {
            libc::SYS_clone3 => return CloneRequest::read_structure(call.args[0], call.args[1]),
            libc::SYS_fork => kernel::padded([libc::SIGCHLD as u64]),
            libc::SYS_vfork => kernel::padded([(CLONE_VM | CLONE_VFORK | libc::SIGCHLD) as u64]),
            _ => call.args,
        };
        let (flags, exit_signal) = (u64::from(flags as u32) & !EXIT_SIGNAL_BITS, flags & EXIT_SIGNAL_BITS);
        Ok(CloneRequest {
            flags,
            pidfd: parent_tid,
            child_tid,
            parent_tid,
            exit_signal,
            stack,
            tls,
            ..CloneRequest::default()
        })
    }

    fn read_structure(address: u64, size: u64) -> Result<CloneRequest, Errno> {
        const FIRST_VERSION_BYTES: u64 = 64;
        let mut words = [0u64; PAGE as usize / 8];
        match size {
            ..FIRST_VERSION_BYTES => return Err(Errno::INVALID),
            FIRST_VERSION_BYTES..=PAGE => {
                guest_memory::read(address, &mut bytes_of_slice_mut(&mut words)[..size as usize])?
            }
            _ => return Err(Errno(libc::E2BIG)),
        }
        let [
            flags,
            pidfd,
            child_tid,
            parent_tid,
            exit_signal,
            stack,
            stack_size,
            tls,
            set_tid,
            count,
            cgroup,
            unknown @ ..,
        ] = words;
        if unknown.iter().any(|word| *word != 0) {
            return Err(Errno(libc::E2BIG));
        }
        let request = CloneRequest {
            flags,
            pidfd,
            child_tid,
            parent_tid,
            exit_signal,
            stack,
            stack_size,
            tls,
            placement: [set_tid, count, cgroup],
        };
        let is_contradictory = request.has(libc::CLONE_SIGHAND) && flags & CLONE_CLEAR_SIGHAND != 0
            || request.has(libc::CLONE_THREAD) && exit_signal != 0
            || (stack == 0) != (stack_size == 0);
        if is_contradictory { Err(Errno::INVALID) } else { Ok(request) }
    }

    pub fn has(&self, flag: i32) -> bool {
        self.flags & u64::from(flag as u32) != 0
    }

    /// The place in the parent's memory that is to be given the child's id.
    pub fn id_in_parent(&self) -> Option<GuestPointer> {
        // SAFETY: the guest has chosen all of its request.
        self.has(CLONE_PARENT_SETTID).then_some(unsafe { GuestPointer::new(self.parent_tid) })
    }

    pub fn id_in_child(&self) -> Option<GuestPointer> {
        // SAFETY: as above.
        self.has(CLONE_CHILD_SETTID).then_some(unsafe { GuestPointer::new(self.child_tid) })
    }

    pub fn cleared_word(&self) -> ClearedWord {
        ClearedWord { address: if self.has(CLONE_CHILD_CLEARTID) { self.child_tid } else { 0 }, is_displaced: false }
    }

    /// The request for the host, where the stack, the thread-local storage and the handlers are plait's.
    pub fn on(&self, memory: &StackAndTls) -> CloneRequest {
        CloneRequest {
            flags: self.on_same_stack().flags | CLONE_SETTLS as u64,
            stack: memory.stack.range().end - PAGE,
            stack_size: PAGE,
            tls: memory.storage.thread_pointer,
            ..*self
        }
    }

    /// The same, for a child that gets copies of them.
    pub fn on_same_stack(&self) -> CloneRequest {
        let flags = self.flags & !(CLONE_SETTLS as u64 | CLONE_CLEAR_SIGHAND);
        CloneRequest { flags, stack: 0, stack_size: 0, tls: 0, ..*self }
    }

    /// Makes the call through `enter`.
    pub fn pass_on(&self, number: i64, enter: impl FnOnce(i64, &[u64; 6]) -> i64) -> SyscallResult {
        let args =
            [self.flags | self.exit_signal, self.stack + self.stack_size, self.parent_tid, self.child_tid, self.tls];
        kernel::decode(match number {
            libc::SYS_clone3 => enter(number, &kernel::padded([kernel::input(self), size_of::<CloneRequest>() as u64])),
            _ => enter(libc::SYS_clone, &kernel::padded(args)),
        })
    }

    /// Whether the C library's `fork` can stand for it.
    pub fn is_plain_fork(&self) -> bool {
        const EMULATED: i32 = CLONE_PARENT_SETTID | CLONE_CHILD_SETTID | CLONE_CHILD_CLEARTID | CLONE_SETTLS;
        self.flags & !(EMULATED as u64) == 0 && self.exit_signal == libc::SIGCHLD as u64 && self.placement == [0; 3]
    }

    pub fn set_up_registers(&self, cpu: &mut Cpu) {
        cpu.regs[Reg::RAX] = 0;
        if self.stack != 0 {
            cpu.regs[Reg::RSP] = self.stack.wrapping_add(self.stack_size);
        }
        if self.has(CLONE_SETTLS) {
            cpu.regs[Reg::FS_BASE] = self.tls;
        }
    }
}

impl Thread {
    pub(super) fn clone(&mut self, call: &Syscall) -> SyscallResult {
        let request = CloneRequest::read(call).map_err(|error| {
            // A host without `clone3` says so whatever the request. An empty one can start nothing.
            at_once(&call.with(1, 0)).err().filter(|refusal| *refusal != Errno::INVALID).unwrap_or(error)
        })?;
        // The child must not take a signal before it has a place of its own to keep one. A filter's must get through.
        self.set_host_mask(ASYNCHRONOUS & (self.signals.mask | !bit(libc::SIGSYS)))?;
        self.call_attention();
        let written = [
            (libc::CLONE_PIDFD, request.pidfd),
            (CLONE_PARENT_SETTID, request.parent_tid),
            (CLONE_CHILD_SETTID, request.child_tid),
        ];
        for (_, address) in written.into_iter().filter(|(flag, _)| request.has(*flag)) {
            let mut space = self.process.dispatcher().address_space();
            space.expect_changes_to_code(pages(address, 4));
            space.release_for_write(pages(address, 4));
        }
        if !request.has(CLONE_VM) {
            self.fork(&request, call.number)
        } else if request.has(libc::CLONE_THREAD) {
            self.start_thread(request, call.number)
        } else {
            self.start_shared_vm_child(request, call.number)
        }
    }

    /// A thread for a child that shares this one's memory.
    pub(super) fn child(&self, request: &CloneRequest, group: Arc<ThreadGroup>) -> Thread {
        let mut cpu = Cpu::new();
        cpu.regs.clone_from(&self.cpu.regs);
        request.set_up_registers(&mut cpu);
        self.process.notify(|tool| tool.thread_starting(self, &mut cpu.locals));
        let mut child = Thread::new(self.process, group, cpu, self.signals.mask);
        child.cleared_word = request.cleared_word();
        child
    }

    /// For such a child to call first.
    pub(super) fn start_as_child(&mut self, request: &CloneRequest) {
        self.attach_host_thread();
        // A driver may have protected the page again before the kernel came to write the id.
        if self.process.tools.driver().is_some() {
            self.write_id(request.id_in_child(), kernel::thread_id() as u32);
        }
        self.begin();
    }

    pub(super) fn write_id(&self, place: Option<GuestPointer>, id: u32) {
        if place.is_some_and(|place| place.write(self.process, &id.to_le_bytes()).is_err()) {
            log::debug!("a child's id cannot be written; the kernel too would go on");
        }
    }

    pub(super) fn clear_handlers_if_asked(&self, request: &CloneRequest) {
        if request.flags & CLONE_CLEAR_SIGHAND != 0 {
            lock(&self.group.actions).clear_handlers();
        }
    }
}

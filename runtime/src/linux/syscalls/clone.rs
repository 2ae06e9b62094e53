//! `fork`, `vfork`, `clone` and `clone3`: reads the request, and makes the children that get a copy of memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use libc::{CLONE_CHILD_CLEARTID, CLONE_CHILD_SETTID, CLONE_PARENT_SETTID, CLONE_SETTLS, CLONE_VFORK, CLONE_VM};
use object::pod::bytes_of_slice_mut;
use plait_frontend::ir::Reg;

use super::Syscall;
use super::shared_vm::StackAndTls;
use crate::cpu::Cpu;
use crate::host::syscall;
use crate::linux::guest_memory::GuestPointer;
use crate::linux::process::ThreadGroup;
use crate::linux::signals::ASYNCHRONOUS;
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

    /// Whether it names the child's id or control group.
    pub fn is_placed(&self) -> bool {
        self.placement != [0; 3]
    }

    /// The places that are to be given the child's id, in the parent's memory and in the child's.
    pub fn id_addresses(&self) -> [Option<GuestPointer>; 2] {
        // SAFETY: the guest has chosen all of its request.
        let [in_parent, in_child] =
            [self.parent_tid, self.child_tid].map(|address| unsafe { GuestPointer::new(address) });
        [self.has(CLONE_PARENT_SETTID).then_some(in_parent), self.has(CLONE_CHILD_SETTID).then_some(in_child)]
    }

    /// Has the kernel clear and wake the guest's word when the calling thread ends.
    pub fn register_clearing(&self) {
        if self.has(CLONE_CHILD_CLEARTID) {
            // SAFETY: this replaces a word that the C library uses only to join the thread, which plait never does.
            let _ = unsafe { kernel::call(libc::SYS_set_tid_address, [self.child_tid]) };
        }
    }

    /// Makes the call through `enter`. On the host, the stack, TLS and handlers are plait's and not the guest's.
    pub fn pass_on(
        &self,
        number: i64,
        stack_and_tls: Option<StackAndTls>,
        enter: impl FnOnce(i64, &[u64; 6]) -> i64,
    ) -> SyscallResult {
        let flags = self.flags & !(CLONE_SETTLS as u64 | CLONE_CLEAR_SIGHAND);
        let host = match stack_and_tls {
            None => CloneRequest { flags, stack: 0, stack_size: 0, tls: 0, ..*self },
            Some(StackAndTls { stack_top, thread_pointer: tls }) => CloneRequest {
                flags: flags | CLONE_SETTLS as u64,
                stack: stack_top - PAGE,
                stack_size: PAGE,
                tls,
                ..*self
            },
        };
        let args =
            [host.flags | host.exit_signal, host.stack + host.stack_size, host.parent_tid, host.child_tid, host.tls];
        kernel::decode(match number {
            libc::SYS_clone3 => {
                enter(number, &kernel::padded([kernel::input(&host), size_of::<CloneRequest>() as u64]))
            }
            _ => enter(libc::SYS_clone, &kernel::padded(args)),
        })
    }

    fn is_plain_fork(&self) -> bool {
        const EMULATED: i32 = CLONE_PARENT_SETTID | CLONE_CHILD_SETTID | CLONE_CHILD_CLEARTID | CLONE_SETTLS;
        self.flags & !(EMULATED as u64) == 0 && self.exit_signal == libc::SIGCHLD as u64 && !self.is_placed()
    }

    fn set_up_registers(&self, cpu: &mut Cpu) {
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
        let request = CloneRequest::read(call)?;
        // The child must not take a signal before it has a place of its own to keep one.
        self.set_host_mask(ASYNCHRONOUS)?;
        self.call_attention();
        if self.process.dispatcher().protects_writable_pages() {
            let mut space = self.process.dispatcher().address_space();
            for address in [request.pidfd, request.parent_tid, request.child_tid] {
                space.release_for_write(pages(address, 4));
            }
        }
        if request.has(libc::CLONE_THREAD) {
            self.start_thread(request)
        } else if !request.has(CLONE_VM) {
            self.fork(&request, call.number)
        } else {
            self.start_shared_vm_child(request, call.number)
        }
    }

    /// A thread for a child that shares this one's memory.
    pub(super) fn child(&self, request: &CloneRequest, group: Arc<ThreadGroup>) -> Thread {
        let mut cpu = Cpu::new();
        cpu.regs.clone_from(&self.cpu.regs);
        request.set_up_registers(&mut cpu);
        Thread::new(self.process, group, cpu, self.signals.mask)
    }

    fn fork(&mut self, request: &CloneRequest, number: i64) -> SyscallResult {
        let process = self.process;
        let mut outcome = Err(Errno::INVALID);
        let no_translation = process.dispatcher().hold_translation();
        process.tools.around_fork(&mut || {
            let _locks = (lock(&self.group.actions), lock(&process.pending_reclaim));
            let mut mappings = process.mappings();
            let _counts = process.dispatcher().hold_counts();
            outcome = if request.is_plain_fork() {
                // SAFETY: plait's locks are held, and the C library sees to its own.
                u64::try_from(unsafe { libc::fork() }).map_err(|_| Errno::last())
            } else {
                // SAFETY: the child gets a copy of all memory, and carries on from here.
                request.pass_on(number, None, |number, args| unsafe { syscall::raw(number, args) })
            };
            if outcome == Ok(0) {
                mappings.forked();
            }
        });
        drop(no_translation);
        let id = outcome?;
        if request.is_plain_fork() {
            let [in_parent, in_child] = request.id_addresses();
            let (address, id) = if id == 0 { (in_child, kernel::thread_id()) } else { (in_parent, id) };
            if let Some(address) = address {
                // The kernel too lets the child go on if this fails.
                let _ = address.write(process, &(id as u32).to_le_bytes());
            }
        }
        if id == 0 {
            self.become_forked_child(request);
        }
        Ok(id)
    }

    fn become_forked_child(&mut self, request: &CloneRequest) {
        request.register_clearing();
        request.set_up_registers(&mut self.cpu);
        self.group = ThreadGroup::new(self.group.actions.clone(), false);
        self.signals.caught.discard(u64::MAX);
        self.cpu.attention.store(true, SeqCst);
        self.clear_handlers_if_asked(request);
        self.process.dispatcher().restart_counts(&self.cpu);
        self.process.notify(|tool| tool.forked(self));
    }

    pub(super) fn clear_handlers_if_asked(&self, request: &CloneRequest) {
        if request.flags & CLONE_CLEAR_SIGHAND != 0 {
            lock(&self.group.actions).clear_handlers();
        }
    }
}

//! Answers gdb's questions about a stopped guest, and takes its orders.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use gdbstub::common::{Pid, Signal, Tid};
use gdbstub::target::ext::auxv::{Auxv, AuxvOps};
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread::*;
use gdbstub::target::ext::breakpoints::*;
use gdbstub::target::ext::exec_file::{ExecFile, ExecFileOps};
use gdbstub::target::ext::extended_mode::*;
use gdbstub::target::ext::host_io::HostIoOps;
use gdbstub::target::ext::libraries::LibrariesOps;
use gdbstub::target::ext::target_description_xml_override::*;
use gdbstub::target::ext::thread_extra_info::{ThreadExtraInfo, ThreadExtraInfoOps};
use gdbstub::target::{Target, TargetError, TargetResult};
use plait_runtime::linux::Process;

use super::control::{Control, ResumeAction};
use super::registers::{self, Packet, X86_64};
use super::{lldb, signals};

const LONGEST_WATCH: u64 = 64 << 10;

type Done = Result<(), Infallible>;

pub struct Guest<'a> {
    control: &'a Control,
    pub(super) process: &'static Process,
    pub(super) has_run: bool,
    /// `/proc/self/mem`, which ignores protections as `ptrace` does.
    memory: File,
    /// Those that gdb has opened, by handle.
    pub(super) files: BTreeMap<u32, File>,
    orders: BTreeMap<Tid, (ResumeAction, Option<i32>)>,
    /// For the threads that have no orders.
    others: ResumeAction,
}

impl<'a> Guest<'a> {
    pub fn new(control: &'a Control, process: &'static Process, memory: File) -> Self {
        let (has_run, files, orders, others) = Default::default();
        Guest { control, process, has_run, memory, files, orders, others }
    }

    fn state_components(&self) -> u64 {
        self.process.launch.engine.model.state_components()
    }

    fn order(&mut self, thread: Tid, action: ResumeAction, signal: Option<Signal>) -> Done {
        // The first order that names a thread is the one that counts.
        self.orders.entry(thread).or_insert((action, signal.and_then(signals::from_gdb)));
        Ok(())
    }

    fn set_breakpoint(&self, address: u64, is_wanted: bool) -> TargetResult<bool, Self> {
        self.control.breakpoints.set(address, is_wanted, self.process.dispatcher());
        Ok(true)
    }
}

/// Copies as much as fits of `whole`, from `offset` on.
pub(super) fn excerpt(whole: &[u8], offset: u64, most: usize, buffer: &mut [u8]) -> usize {
    let rest = whole.get(offset as usize..).unwrap_or_default();
    let length = rest.len().min(most).min(buffer.len());
    buffer[..length].copy_from_slice(&rest[..length]);
    length
}

/// Declares the parts of the protocol that are implemented.
macro_rules! supports {
    ($($method:ident $operations:ident),*) => {
        $(fn $method(&mut self) -> Option<$operations<'_, Self>> {
            Some(self)
        })*
    };
}
pub(super) use supports;

impl Target for Guest<'_> {
    type Arch = X86_64;
    type Error = Infallible;

    fn base_ops(&mut self) -> BaseOps<'_, X86_64, Infallible> {
        BaseOps::MultiThread(self)
    }

    supports!(support_breakpoints BreakpointsOps, support_extended_mode ExtendedModeOps);
    supports!(support_auxv AuxvOps, support_exec_file ExecFileOps, support_host_io HostIoOps);
    supports!(support_libraries LibrariesOps, support_target_description_xml_override TargetDescriptionXmlOverrideOps);
}

impl TargetDescriptionXmlOverride for Guest<'_> {
    fn target_description_xml(
        &self,
        _: &[u8],
        offset: u64,
        most: usize,
        buffer: &mut [u8],
    ) -> TargetResult<usize, Self> {
        Ok(excerpt(registers::description(self.state_components()).as_bytes(), offset, most, buffer))
    }
}

impl MultiThreadBase for Guest<'_> {
    fn read_registers(&mut self, packet: &mut Packet, thread: Tid) -> TargetResult<(), Self> {
        *packet = Packet::of(&*self.control.registers(thread).ok_or(())?, self.state_components());
        Ok(())
    }

    fn write_registers(&mut self, packet: &Packet, thread: Tid) -> TargetResult<(), Self> {
        let change = |regs: &_| packet.applied_to(regs, self.state_components());
        self.control.change_registers(thread, change).ok_or(TargetError::NonFatal)
    }

    fn read_addrs(&mut self, address: u64, buffer: &mut [u8], _: Tid) -> TargetResult<usize, Self> {
        Ok(self.memory.read_at(buffer, address)?)
    }

    fn write_addrs(&mut self, address: u64, bytes: &[u8], _: Tid) -> TargetResult<(), Self> {
        self.process.dispatcher().address_space().changed(address..address.saturating_add(bytes.len() as u64));
        Ok(self.memory.write_all_at(bytes, address)?)
    }

    fn list_active_threads(&mut self, list: &mut dyn FnMut(Tid)) -> Done {
        self.control.inferior().threads.keys().copied().for_each(list);
        Ok(())
    }

    supports!(support_resume MultiThreadResumeOps, support_thread_extra_info ThreadExtraInfoOps);
}

impl ThreadExtraInfo for Guest<'_> {
    fn thread_extra_info(&self, thread: Tid, buffer: &mut [u8]) -> Result<usize, Infallible> {
        let name = fs::read(format!("/proc/self/task/{thread}/comm")).unwrap_or_default();
        Ok(excerpt(name.trim_ascii_end().escape_ascii().to_string().as_bytes(), 0, usize::MAX, buffer))
    }
}

impl MultiThreadResume for Guest<'_> {
    fn clear_resume_actions(&mut self) -> Done {
        (self.orders, self.others) = (BTreeMap::new(), ResumeAction::Continue);
        Ok(())
    }

    fn set_resume_action_continue(&mut self, thread: Tid, signal: Option<Signal>) -> Done {
        self.order(thread, ResumeAction::Continue, signal)
    }

    fn resume(&mut self) -> Done {
        self.has_run = true;
        self.control.resume(&self.orders, self.others);
        Ok(())
    }

    supports!(support_single_step MultiThreadSingleStepOps, support_scheduler_locking MultiThreadSchedulerLockingOps);
}

impl MultiThreadSingleStep for Guest<'_> {
    fn set_resume_action_step(&mut self, thread: Tid, signal: Option<Signal>) -> Done {
        self.order(thread, ResumeAction::Step, signal)
    }
}

impl MultiThreadSchedulerLocking for Guest<'_> {
    fn set_resume_action_scheduler_lock(&mut self) -> Done {
        self.others = ResumeAction::Hold;
        Ok(())
    }
}

impl Breakpoints for Guest<'_> {
    supports!(support_sw_breakpoint SwBreakpointOps, support_hw_watchpoint HwWatchpointOps);
}

impl SwBreakpoint for Guest<'_> {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.set_breakpoint(address, true)
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.set_breakpoint(address, false)
    }
}

impl HwWatchpoint for Guest<'_> {
    fn add_hw_watchpoint(&mut self, address: u64, length: u64, kind: WatchKind) -> TargetResult<bool, Self> {
        if kind != WatchKind::Write || length > LONGEST_WATCH {
            return Ok(false);
        }
        let mut value = vec![0; length as usize];
        // Memory that is not mapped yet may be later.
        let _ = self.memory.read_exact_at(&mut value, address);
        self.control.inferior().watches.push((address, value));
        Ok(true)
    }

    fn remove_hw_watchpoint(&mut self, address: u64, length: u64, _: WatchKind) -> TargetResult<bool, Self> {
        let watches = &mut self.control.inferior().watches;
        let position = watches.iter().position(|(start, value)| (*start, value.len() as u64) == (address, length));
        Ok(position.map(|position| watches.remove(position)).is_some())
    }
}

impl Auxv for Guest<'_> {
    fn get_auxv(&self, offset: u64, most: usize, buffer: &mut [u8]) -> TargetResult<usize, Self> {
        let words = self.process.auxiliary_vector.as_flattened().iter();
        Ok(excerpt(&words.flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>(), offset, most, buffer))
    }
}

impl ExecFile for Guest<'_> {
    fn get_exec_file(&self, _: Option<Pid>, offset: u64, most: usize, buffer: &mut [u8]) -> TargetResult<usize, Self> {
        Ok(excerpt(self.process.executable.as_os_str().as_bytes(), offset, most, buffer))
    }
}

/// Only so can gdb be given the true process id, and be told to kill the guest when it quits. There is no other guest
/// to run or attach to.
impl ExtendedMode for Guest<'_> {
    fn run(&mut self, _: Option<&[u8]>, _: Args) -> TargetResult<Pid, Self> {
        Err(TargetError::NonFatal)
    }

    fn attach(&mut self, _: Pid) -> TargetResult<(), Self> {
        Err(TargetError::NonFatal)
    }

    fn restart(&mut self) -> Done {
        Ok(())
    }

    fn query_if_attached(&mut self, _: Pid) -> TargetResult<AttachKind, Self> {
        Ok(AttachKind::Run)
    }

    fn kill(&mut self, _: Option<Pid>) -> TargetResult<ShouldTerminate, Self> {
        Ok(ShouldTerminate::Yes)
    }

    supports!(support_current_active_pid CurrentActivePidOps);
}

impl CurrentActivePid for Guest<'_> {
    fn current_active_pid(&mut self) -> Result<Pid, Infallible> {
        Ok(lldb::process_id(&self.control.inferior()))
    }
}

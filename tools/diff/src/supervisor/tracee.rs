//! Drives a tracee through `ptrace`.
//!
//! It is stopped by a debug register, and `PTRACE_SYSEMU` keeps it out of the kernel.

use std::fs::File;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, io, mem, ptr};

use libc::{c_int, c_uint, user_regs_struct};
use plait_frontend::ir::flag;
use plait_runtime::assists::saved_state::{AVX, Avx512Image, IMAGE_BYTES, LEGACY_BYTES};
use plait_runtime::memory::PAGE;

use crate::mailbox::{Answer, Halt, Message, Request};
use crate::state::{OVERWRITTEN_BY_SYSCALL, State};
use crate::{checked, read_pages, stub};

/// The tracee reports each time that it has used this much processor time.
const CLOCK_TICK: Duration = Duration::from_millis(20);
const CLOCK_SIGNAL: c_int = libc::SIGVTALRM;
const SYSCALL_STOP: c_int = libc::SIGTRAP | 0x80;
/// Lets one instruction run although there is a breakpoint on it.
const RESUME_FLAG: u64 = 1 << 16;
const NT_X86_XSTATE: usize = 0x202;
const END_OF_USER_SPACE: u64 = (1 << 47) - PAGE;

pub struct PtraceChild {
    id: i32,
    memory: File,
    /// The guest's registers, as the tracee last had them.
    registers: user_regs_struct,
    /// The kernel takes only a whole image, however large the host's is.
    image: Vec<u8>,
    image_kind: usize,
    breakpoint: Option<u64>,
}

/// The next change in a child's status.
pub fn wait_for(child: i32) -> io::Result<c_int> {
    let mut status = 0;
    // SAFETY: the kernel fills exactly `status`.
    while let Err(error) = checked(unsafe { libc::waitpid(child, &mut status, 0) }) {
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(status)
}

fn ask_to_be_traced(guest: i32) -> io::Result<()> {
    let tick = libc::timeval { tv_sec: 0, tv_usec: CLOCK_TICK.subsec_micros().into() };
    // SAFETY: these calls are allowed after `fork`, and only read their arguments. All zeros is an empty set.
    unsafe {
        // The terminal's signals are for the guest.
        checked(libc::setsid())?;
        checked(libc::sigprocmask(libc::SIG_SETMASK, &mem::zeroed(), ptr::null_mut()))?;
        let clock = libc::itimerval { it_interval: tick, it_value: tick };
        checked(libc::setitimer(libc::ITIMER_VIRTUAL, &clock, ptr::null_mut()))?;
        // Under Yama, this lets the guest read its memory. If that is refused, the guest asks the supervisor to.
        let _ = libc::prctl(libc::PR_SET_PTRACER, guest as libc::c_ulong);
        checked(libc::ptrace(libc::PTRACE_TRACEME, 0, 0, 0))
    }
}

fn general(registers: &mut user_regs_struct) -> [&mut u64; 16] {
    let user_regs_struct { rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15, .. } =
        registers;
    [rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15]
}

impl PtraceChild {
    /// A process with nothing in it but the stub. It is made from plait's own program, of which it runs nothing.
    pub fn start(guest: i32) -> io::Result<PtraceChild> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("plait-tracee").env_clear().stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        // SAFETY: the function is fit to run after `fork`.
        let id = unsafe { command.pre_exec(move || ask_to_be_traced(guest)) }.spawn()?.id() as i32;
        let stopped = wait_for(id);
        let memory = stopped.and_then(|_| File::options().read(true).write(true).open(format!("/proc/{id}/mem")));
        let memory = memory.inspect_err(|_| end(id))?;
        // SAFETY: the registers are plain integers.
        let registers = unsafe { mem::zeroed() };
        let image = vec![0; 64 << 10];
        let mut tracee = PtraceChild { id, memory, registers, image, image_kind: NT_X86_XSTATE, breakpoint: None };
        tracee.control(libc::PTRACE_SETOPTIONS, 0, (libc::PTRACE_O_EXITKILL | libc::PTRACE_O_TRACESYSGOOD) as u64)?;
        if tracee.transfer_image(libc::PTRACE_GETREGSET).is_err() {
            tracee.image_kind = libc::NT_PRFPREG as usize;
            tracee.transfer_image(libc::PTRACE_GETREGSET)?;
        }
        tracee.registers = user_regs_struct { orig_rax: u64::MAX, ..tracee.get_registers()? };
        tracee.empty()?;
        Ok(tracee)
    }

    fn empty(&mut self) -> io::Result<()> {
        let mappings = fs::read_to_string(format!("/proc/{}/maps", self.id))?;
        self.memory.write_all_at(stub::ONE_CALL, self.registers.rip)?;
        let [rax, rdi, rsi, rdx, r10, r8, r9] = stub::map(stub::PAGES, libc::PROT_READ | libc::PROT_EXEC);
        self.run_own_code(user_regs_struct { rax, rdi, rsi, rdx, r10, r8, r9, ..self.registers })?;
        self.memory.write_all_at(stub::CODE, stub::PAGES.start)?;
        for line in mappings.lines() {
            let mut bounds = line.split(['-', ' ']).map(|bound| u64::from_str_radix(bound, 16));
            if let (Some(Ok(start)), Some(Ok(end))) = (bounds.next(), bounds.next()) {
                // The kernel keeps some of its own mappings.
                let _ = self.call(&[stub::unmap(start..end)]);
            }
        }
        Ok(())
    }

    pub fn carry_out(&mut self, message: &mut Message) -> io::Result<()> {
        message.tracee = self.id;
        if !message.calls.items().is_empty() {
            self.call(message.calls.items())?;
        }
        self.write_pages(message)?;
        if message.loads_state {
            self.load(&message.state)?;
        }
        message.halt = match message.request {
            Request::Run { breakpoint, timeout } => self.run(libc::PTRACE_SYSEMU, breakpoint, timeout)?,
            Request::Step => self.run(libc::PTRACE_SYSEMU_SINGLESTEP, None, Duration::MAX)?,
            Request::Answer { timeout } => {
                self.answer_calls(message.answers.items(), &mut message.answered, timeout)?
            }
            _ => return self.read_pages(message),
        };
        self.save(&mut message.state)?;
        self.read_pages(message)
    }

    fn run(&mut self, how: c_uint, breakpoint: Option<u64>, timeout: Duration) -> io::Result<Halt> {
        self.set_breakpoint(breakpoint.filter(|&address| address < END_OF_USER_SPACE))?;
        self.set_registers(&self.registers)?;
        let halt = self.resume(how, timeout)?;
        let registers = self.get_registers()?;
        let rax = if halt == Halt::Syscall { registers.orig_rax } else { registers.rax };
        self.registers = user_regs_struct { rax, orig_rax: u64::MAX, ..registers };
        Ok(halt)
    }

    fn answer_calls(&mut self, answers: &[Answer], answered: &mut usize, timeout: Duration) -> io::Result<Halt> {
        *answered = 0;
        for answer in answers {
            let halt = self.run(libc::PTRACE_SYSEMU, None, timeout)?;
            let mut found = general(&mut self.registers).map(|register| *register);
            OVERWRITTEN_BY_SYSCALL.into_iter().for_each(|number| found[number] = answer.before[number]);
            if (halt, self.registers.rip, found) != (Halt::Syscall, answer.next, answer.before) {
                return Ok(halt);
            }
            self.memory.write_all_at(answer.output.items(), answer.output_address)?;
            self.load_integers(answer.general, answer.rip, answer.rflags);
            *answered += 1;
        }
        Ok(Halt::Arrived)
    }

    fn load_integers(&mut self, values: [u64; 16], rip: u64, rflags: u64) {
        for (register, value) in general(&mut self.registers).into_iter().zip(values) {
            *register = value;
        }
        (self.registers.rip, self.registers.eflags) = (rip, rflags & !flag::TRAP | RESUME_FLAG);
    }

    fn write_pages(&self, Message { writes, pages, .. }: &Message) -> io::Result<()> {
        let mut pages = &pages[..];
        for run in
            writes.items().chunk_by(|&(address, length), next| length == PAGE as usize && address + PAGE == next.0)
        {
            let length = run.iter().map(|(_, length)| length).sum();
            self.memory.write_all_at(&pages.as_flattened()[..length], run[0].0)?;
            pages = &pages[run.len()..];
        }
        Ok(())
    }

    fn read_pages(&self, Message { reads, pages, .. }: &mut Message) -> io::Result<()> {
        if reads.items().is_empty() || read_pages(self.id, reads.items(), pages) {
            return Ok(());
        }
        reads.items().iter().zip(pages).try_for_each(|(&from, page)| self.memory.read_exact_at(page, from))
    }

    fn load(&mut self, state: &State) -> io::Result<()> {
        self.load_integers(state.general, state.rip, state.rflags);
        [self.registers.fs_base, self.registers.gs_base] = state.bases;
        let shared = self.image.len().min(IMAGE_BYTES);
        self.image[..shared].copy_from_slice(&state.image[..shared]);
        if (LEGACY_BYTES + 1..IMAGE_BYTES).contains(&shared) {
            self.image[LEGACY_BYTES] &= !AVX as u8;
        }
        state.avx512.write_for_host(&mut self.image);
        self.transfer_image(libc::PTRACE_SETREGSET)
    }

    fn save(&mut self, state: &mut State) -> io::Result<()> {
        self.transfer_image(libc::PTRACE_GETREGSET)?;
        let registers = &mut self.registers;
        let shared = self.image.len().min(IMAGE_BYTES);
        state.general = general(registers).map(|register| *register);
        (state.rip, state.rflags) = (registers.rip, registers.eflags & !RESUME_FLAG);
        state.bases = [registers.fs_base, registers.gs_base];
        state.image[..shared].copy_from_slice(&self.image[..shared]);
        state.image[shared..].fill(0);
        state.avx512 = Avx512Image::of_host(&self.image);
        Ok(())
    }

    fn resume(&self, how: c_uint, mut timeout: Duration) -> io::Result<Halt> {
        loop {
            self.control(how, 0, 0)?;
            let status = wait_for(self.id)?;
            if !libc::WIFSTOPPED(status) {
                return Err(io::Error::other("it was killed"));
            }
            match libc::WSTOPSIG(status) {
                SYSCALL_STOP => return Ok(Halt::Syscall),
                CLOCK_SIGNAL if timeout < CLOCK_TICK => return Ok(Halt::TimedOut),
                CLOCK_SIGNAL => timeout -= CLOCK_TICK,
                signal => match self.signal_information()? {
                    (libc::TRAP_HWBKPT, _) if signal == libc::SIGTRAP => return Ok(Halt::Arrived),
                    (libc::TRAP_TRACE, _) if signal == libc::SIGTRAP => return Ok(Halt::Arrived),
                    // Another process sent it.
                    (..=0, _) => {}
                    (code, address) => return Ok(Halt::Signal { signal, code, address }),
                },
            }
        }
    }

    fn call(&self, calls: &[[u64; 7]]) -> io::Result<()> {
        let bytes: Vec<u8> = calls.as_flattened().iter().flat_map(|word| word.to_le_bytes()).collect();
        self.memory.write_all_at(&bytes, stub::CALLS)?;
        let rip = stub::PAGES.start;
        let rsp = stub::CALLS;
        let rbx = calls.len() as u64;
        self.run_own_code(user_regs_struct { rip, rsp, rbx, ..self.registers })
    }

    /// Runs to an `int3`, where RAX is the result of a system call.
    fn run_own_code(&self, registers: user_regs_struct) -> io::Result<()> {
        self.set_registers(&user_regs_struct { eflags: flag::ALWAYS_SET, ..registers })?;
        match (self.resume(libc::PTRACE_CONT, Duration::MAX)?, self.get_registers()?.rax as i64) {
            (Halt::Signal { signal: libc::SIGTRAP, .. }, 0..) => Ok(()),
            (Halt::Signal { signal: libc::SIGTRAP, .. }, error) => Err(io::Error::from_raw_os_error(-error as i32)),
            (halt, _) => Err(io::Error::other(format!("it stopped unexpectedly: {halt:?}"))),
        }
    }

    fn set_breakpoint(&mut self, wanted: Option<u64>) -> io::Result<()> {
        let debug_register = |number: usize| offset_of!(libc::user, u_debugreg) + 8 * number;
        let present = mem::replace(&mut self.breakpoint, wanted);
        if let Some(address) = wanted
            && wanted != present
        {
            self.control(libc::PTRACE_POKEUSER, debug_register(0), address)?;
        }
        if wanted.is_some() != present.is_some() {
            self.control(libc::PTRACE_POKEUSER, debug_register(7), wanted.is_some().into())?;
        }
        Ok(())
    }

    /// A request that touches no memory of ours.
    fn control(&self, request: c_uint, address: usize, value: u64) -> io::Result<()> {
        // SAFETY: as the callers choose their requests.
        checked(unsafe { libc::ptrace(request, self.id, address, value) })
    }

    fn get_registers(&self) -> io::Result<user_regs_struct> {
        let mut registers = self.registers;
        // SAFETY: the kernel fills exactly `registers`.
        checked(unsafe { libc::ptrace(libc::PTRACE_GETREGS, self.id, 0, &raw mut registers) }).map(|()| registers)
    }

    fn set_registers(&self, registers: &user_regs_struct) -> io::Result<()> {
        // SAFETY: the kernel only reads the registers.
        checked(unsafe { libc::ptrace(libc::PTRACE_SETREGS, self.id, 0, ptr::from_ref(registers)) })
    }

    fn transfer_image(&mut self, request: c_uint) -> io::Result<()> {
        let mut span = libc::iovec { iov_base: self.image.as_mut_ptr().cast(), iov_len: self.image.len() };
        // SAFETY: the kernel stays within the span, and shortens it to what it used.
        checked(unsafe { libc::ptrace(request, self.id, self.image_kind, &raw mut span) })?;
        self.image.truncate(span.iov_len);
        Ok(())
    }

    /// The code and address of the signal that stopped it.
    fn signal_information(&self) -> io::Result<(c_int, u64)> {
        // SAFETY: the structure is plain integers, and the kernel fills exactly it.
        unsafe {
            let mut information: libc::siginfo_t = mem::zeroed();
            checked(libc::ptrace(libc::PTRACE_GETSIGINFO, self.id, 0, &raw mut information))?;
            Ok((information.si_code, information.si_addr() as u64))
        }
    }
}

fn end(child: i32) {
    // SAFETY: the call touches no memory, and the id is that of a child which has not been waited for.
    if let Err(error) = checked(unsafe { libc::kill(child, libc::SIGKILL) }).and_then(|()| wait_for(child)) {
        log::warn!("cannot end the native side, process {child}: {error}");
    }
}

impl Drop for PtraceChild {
    fn drop(&mut self) {
        // If it has been killed and waited for, its id may be another's.
        if self.get_registers().is_ok() {
            end(self.id);
        }
    }
}

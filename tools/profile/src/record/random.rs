//! Fixes the random bytes that a guest gets, so that its counts repeat.
//!
//! Each thread has a stream of its own, which is seeded from its parent's. So no two get the same bytes, and the order in which
//! they run changes nothing.

use std::ffi::OsString;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use plait_tool::command_line::option;
use plait_tool::{Locals, Syscall, SyscallResult, Thread, Tool};

const GRND_INSECURE: u64 = 4;
/// The device numbers of `/dev/random` and `/dev/urandom`.
const RANDOM_DEVICES: [u64; 2] = [0x108, 0x109];

#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Randomness {
    /// Otherwise only those that the guest has said need not be fit for keys.
    pub fixes_all: bool,
    pub seed: u64,
    /// Whether the command line takes [`SEED_OPTION`](Self::SEED_OPTION). If not, each program starts from the same seed.
    pub hands_seed_on: bool,
}

/// SplitMix64.
#[derive(Clone, Copy)]
struct Stream(u64);

impl Stream {
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    /// For a child, or for another program. The parent moves on before each child, so that they differ.
    fn branch(mut self) -> Stream {
        Stream(!self.next())
    }
}

impl Randomness {
    /// The long option that carries the seed to the next program.
    pub const SEED_OPTION: &str = "random-seed";

    fn stream(&self, locals: &Locals) -> Stream {
        locals.get().copied().unwrap_or(Stream(self.seed))
    }

    /// The address of the bytes that the call has got, if they are to be fixed.
    fn buffer_of(&self, call: &Syscall) -> Option<u64> {
        let is_random_device = |descriptor: u64| {
            let file = std::fs::metadata(format!("/proc/thread-self/fd/{}", descriptor as i32));
            file.is_ok_and(|file| file.file_type().is_char_device() && RANDOM_DEVICES.contains(&file.rdev()))
        };
        match call.number {
            libc::SYS_getrandom if self.fixes_all || call.args[2] & GRND_INSECURE != 0 => Some(call.args[0]),
            libc::SYS_read | libc::SYS_pread64 if self.fixes_all && is_random_device(call.args[0]) => {
                Some(call.args[1])
            }
            _ => None,
        }
    }
}

impl Tool for Randomness {
    fn before_syscall(&self, thread: &mut Thread, call: &Syscall) -> Option<SyscallResult> {
        if [libc::SYS_clone, libc::SYS_clone3, libc::SYS_fork, libc::SYS_vfork].contains(&call.number) {
            let mut stream = self.stream(&thread.cpu.locals);
            stream.next();
            thread.cpu.locals.insert(Box::new(stream));
        }
        None
    }

    /// The kernel has had the call first, so it fails as it would natively.
    fn after_syscall(&self, thread: &mut Thread, call: &Syscall, result: SyscallResult) {
        let Some((length, buffer)) = result.ok().and_then(|length| Some((length, self.buffer_of(call)?))) else {
            return;
        };
        let mut stream = self.stream(&thread.cpu.locals);
        let bytes: Vec<u8> =
            std::iter::repeat_with(|| stream.next().to_le_bytes()).flatten().take(length as usize).collect();
        thread.cpu.locals.insert(Box::new(stream));
        if let Err(error) = thread.process.write_memory(buffer, &bytes) {
            log::debug!("random bytes were not fixed: {error:?}");
        }
    }

    fn thread_starting(&self, parent: &Thread, locals: &mut Locals) {
        locals.insert(Box::new(self.stream(&parent.cpu.locals).branch()));
    }

    fn forked(&self, thread: &mut Thread) {
        let stream = self.stream(&thread.cpu.locals).branch();
        thread.cpu.locals.insert(Box::new(stream));
    }

    fn before_exec(&self, thread: &mut Thread, relaunch: &mut Vec<OsString>) {
        if self.hands_seed_on {
            relaunch.push(option(Randomness::SEED_OPTION, self.stream(&thread.cpu.locals).branch().0.to_string()));
        }
    }
}

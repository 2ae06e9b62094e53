//! Ends a guest by a signal, and first lets the command explain an instruction that its CPU has refused.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{ASYNCHRONOUS, SignalInfo, host};
use crate::assists::Model;
use crate::linux::{Ending, MappedFile, Thread, kernel};

type Explain = fn(&Model, u64, &dyn Fn() -> Option<MappedFile>);

static EXPLAIN: OnceLock<Explain> = OnceLock::new();

/// Has `explain` called when an instruction raises SIGILL and the guest does not handle it. Unlike a tool, it costs
/// nothing until then.
///
/// It is given the instruction's address, and a function to call before it says anything. That one keeps other threads
/// quiet, and gives the file that is mapped there if files may be opened.
pub fn on_fatal_instruction(explain: Explain) {
    EXPLAIN.get_or_init(|| explain);
}

impl Thread {
    pub(super) fn die_of(&mut self, signal: &SignalInfo) -> ! {
        /// Its id, since a child that shares memory ends alone.
        static DYING_PROCESS: AtomicU64 = AtomicU64::new(0);

        if let Some(explain) = EXPLAIN.get().filter(|_| signal.number() == libc::SIGILL && signal.is_fault()) {
            let (process, address) = (self.process, self.cpu.regs.rip);
            explain(&process.launch.engine.model, address, &|| {
                if process.is_filtered() {
                    return None;
                }
                host::set_mask(ASYNCHRONOUS);
                let id = kernel::process_id();
                while DYING_PROCESS.swap(id, Relaxed) == id {
                    // Threads often run the same code. One explains, and ends the others.
                    std::thread::park();
                }
                file_at(address)
            });
        }
        self.end_process(Ending::Signal(signal.number()))
    }
}

fn file_at(address: u64) -> Option<MappedFile> {
    let hexadecimal = |digits: &str| u64::from_str_radix(digits, 16).ok();
    let parse = |line: &[u8]| {
        let (fields, path) = line.split_at(line.iter().position(|&byte| byte == b'/')?);
        let mut fields = str::from_utf8(fields).ok()?.split(' ');
        let (start, end) = fields.next()?.split_once('-')?;
        let (range, offset) = (hexadecimal(start)?..hexadecimal(end)?, hexadecimal(fields.nth(1)?)?);
        Some(MappedFile { range, path: OsStr::from_bytes(path).into(), offset })
    };
    let maps = std::fs::read("/proc/thread-self/maps").ok()?;
    maps.split(|&byte| byte == b'\n').filter_map(parse).find(|file| file.range.contains(&address))
}

//! What LLDB needs beyond gdb's protocol, in order to find the guest's files and not plait's.

use std::fs;

use gdbstub::common::Pid;
use gdbstub::target::ext::libraries::Libraries;
use gdbstub::target::{TargetError, TargetResult};
use plait_runtime::memory::page_of;

use super::control::Inferior;
use super::target::{Guest, excerpt};

/// LLDB replaces its program with whatever `/proc/PID/exe` names. So it is given the process id plus this, which is
/// more than any process has.
const ID_OFFSET: usize = 10_000_000;

/// The guest's, as the debugger knows it.
pub fn process_id(inferior: &Inferior) -> Pid {
    let offset = if inferior.is_lldb { ID_OFFSET } else { 0 };
    Pid::new(std::process::id() as usize + offset).expect("no process has the id 0")
}

/// Only LLDB asks for this, and it does so before it hears of any thread. `gdbstub` would give the id in decimal.
pub fn describe_process(inferior: &mut Inferior) -> Vec<u8> {
    inferior.is_lldb = true;
    let triple = hexadecimal("x86_64-unknown-linux-gnu");
    format!("pid:{:x};triple:{triple};ostype:linux;endian:little;ptrsize:8;", process_id(inferior)).into()
}

fn hexadecimal(text: &str) -> String {
    text.bytes().map(|byte| format!("{byte:02x}")).collect()
}

/// LLDB has no other way to be told the program's name. Once the guest has run, a refusal sends it to the dynamic
/// linker's own list.
impl Libraries for Guest<'_> {
    fn get_libraries(&self, offset: u64, most: usize, buffer: &mut [u8]) -> TargetResult<usize, Self> {
        if self.has_run {
            return Err(TargetError::NonFatal);
        }
        let [_, headers] = self.process.auxiliary_vector.iter().find(|[key, _]| *key == libc::AT_PHDR).ok_or(())?;
        let path = self.process.executable.to_string_lossy();
        let name = path.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;");
        let list = format!(
            r#"<library-list><library name="{name}"><section address="{:#x}"/></library></library-list>"#,
            page_of(*headers)
        );
        Ok(excerpt(list.as_bytes(), offset, most, buffer))
    }
}

/// The mapping or the hole at `address`. LLDB finds the dynamic linker and the vDSO by it.
pub fn describe_region(address: u64) -> Option<Vec<u8>> {
    let maps = fs::read("/proc/thread-self/maps").ok()?;
    let mut hole_end = u64::MAX;
    for line in String::from_utf8_lossy(&maps).lines() {
        let [range, permissions, _, _, _, name] = line.splitn(6, ' ').collect::<Vec<_>>()[..] else { continue };
        let (start, end) = range.split_once('-')?;
        let (start, end) = (u64::from_str_radix(start, 16).ok()?, u64::from_str_radix(end, 16).ok()?);
        if address < start {
            hole_end = start;
            break;
        } else if address < end {
            let permissions: String = permissions.matches(['r', 'w', 'x']).collect();
            let name = hexadecimal(name.trim_start());
            return Some(
                format!("start:{start:x};size:{:x};permissions:{permissions};name:{name};", end - start).into(),
            );
        }
    }
    Some(format!("start:{address:x};size:{:x};", hole_end - address).into())
}

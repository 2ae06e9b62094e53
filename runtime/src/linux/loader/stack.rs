//! Builds the stack that a program starts with, and tells the kernel about it for the sake of `/proc/self`.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use object::pod::bytes_of_slice;

use super::elf::PROGRAM_HEADER_SIZE;
use super::segments::Placed;
use super::{Image, Mapping};
use crate::linux::signals::least_stack_bytes;
use crate::linux::syscalls::{Attributes, FixedLayout};
use crate::linux::{Errno, Launch, PAGE, kernel, own_memory, page_ceiling, page_of};

const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

pub struct Contents<'a> {
    pub name: &'a Path,
    pub args: &'a [OsString],
    pub program: &'a Placed,
    pub interpreter_base: u64,
    pub executable_stack: bool,
}

/// The strings at the top of the stack, which will lie from `start`.
struct Strings {
    start: u64,
    bytes: Vec<u8>,
}

impl Strings {
    fn next(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    fn push(&mut self, text: &[u8]) -> u64 {
        let address = self.next();
        self.bytes.extend(text);
        self.bytes.push(0);
        address
    }
}

pub fn build(contents: &Contents, launch: &Launch, image: &mut Image) -> Result<(), Errno> {
    let args: Vec<_> = contents.args.iter().map(|arg| arg.as_bytes()).collect();
    let environment: Vec<_> = own_memory::environment().into_iter().map(|entry| entry.to_bytes()).collect();
    let random = random_bytes(launch.deterministic)?;
    let platform = b"x86_64".as_slice();
    let name = contents.name.as_os_str().as_bytes();
    let texts = args.iter().chain(&environment).copied().chain([&random[..], platform, name]);
    let string_bytes = texts.map(|text| text.len() as u64 + 1).sum::<u64>() + 8;

    let kernel_stack = if launch.deterministic { None } else { own_memory::take_kernel_stack() };
    let top = kernel_stack.map_or(FixedLayout::STACK_TOP, page_of);
    let mut strings = Strings { start: top - string_bytes, bytes: Vec::new() };
    let (random, platform) = (strings.push(&random), strings.push(platform));
    let mut words = vec![args.len() as u64];
    let [args, environment] = [args, environment].map(|list| {
        let start = strings.next();
        words.extend(list.iter().map(|text| strings.push(text)).chain([0]));
        start..strings.next()
    });
    let name = strings.push(name);
    strings.bytes.extend([0; 8]);

    let mut vector = if image.vdso.is_empty() { Vec::new() } else { vec![[libc::AT_SYSINFO_EHDR, image.vdso.start]] };
    vector.extend(auxiliary_vector(contents, launch));
    vector.extend([
        [libc::AT_RANDOM, random],
        [libc::AT_EXECFN, name],
        [libc::AT_PLATFORM, platform],
        [libc::AT_NULL, 0],
    ]);
    words.extend(vector.as_flattened());
    image.auxiliary_vector = vector;
    image.stack_pointer = (strings.start - 8 * words.len() as u64) & !15;

    let used = page_of(image.stack_pointer)..top;
    if kernel_stack.is_none() {
        kernel::map_fresh(used.start, used.end - used.start, READ_WRITE, libc::MAP_GROWSDOWN | libc::MAP_STACK)?;
    }
    fill(strings.start, &strings.bytes)?;
    fill(image.stack_pointer, bytes_of_slice(&words))?;
    let protection = if contents.executable_stack { make_executable(&used)? } else { READ_WRITE };
    image.layout.stack = top.saturating_sub(stack_limit())..top;
    let attributes = Attributes { grows_down: true, ..Attributes::private(protection) };
    image.mappings.insert(0, Mapping { range: image.layout.stack.clone(), attributes });
    describe_to_kernel(image, &contents.program.span, args, environment);
    Ok(())
}

fn auxiliary_vector(contents: &Contents, launch: &Launch) -> Vec<[u64; 2]> {
    let inherited = |key| [key, own_memory::auxiliary_value(key)];
    let [capabilities, more_capabilities] = launch.engine.model.hardware_capabilities();
    vec![
        [libc::AT_MINSIGSTKSZ, least_stack_bytes(&launch.engine.model)],
        [libc::AT_HWCAP, capabilities],
        [libc::AT_PAGESZ, PAGE],
        inherited(libc::AT_CLKTCK),
        [libc::AT_PHDR, contents.program.headers],
        [libc::AT_PHENT, PROGRAM_HEADER_SIZE],
        [libc::AT_PHNUM, contents.program.header_count],
        [libc::AT_BASE, contents.interpreter_base],
        [libc::AT_FLAGS, 0],
        [libc::AT_ENTRY, contents.program.entry],
        inherited(libc::AT_UID),
        inherited(libc::AT_EUID),
        inherited(libc::AT_GID),
        inherited(libc::AT_EGID),
        inherited(libc::AT_SECURE),
        [libc::AT_HWCAP2, more_capabilities],
    ]
}

/// The bytes that the kernel gave plait are the guest's too.
fn random_bytes(deterministic: bool) -> Result<[u8; 16], Errno> {
    match own_memory::auxiliary_value(libc::AT_RANDOM) {
        _ if deterministic => Ok(*b"not random today"),
        0 => Err(Errno::NO_SUCH_CALL),
        // SAFETY: the kernel has put that many bytes there, above the part of its stack that is the guest's.
        address => Ok(unsafe { (address as *const [u8; 16]).read() }),
    }
}

/// Writes to the stack, which may be unable to grow that far.
fn fill(address: u64, bytes: &[u8]) -> Result<(), Errno> {
    // SAFETY: nothing of plait's lies this far down the stack. The kernel grows it for this write, or fails cleanly.
    unsafe { kernel::call(libc::SYS_time, [address]) }.map_err(|_| Errno(libc::E2BIG))?;
    // SAFETY: the stack now reaches down to `address`, and the bytes end at or below its top.
    unsafe { std::ptr::copy_nonoverlapping(bytes.as_ptr(), address as *mut u8, bytes.len()) };
    Ok(())
}

fn make_executable(used: &Range<u64>) -> Result<i32, Errno> {
    let protection = READ_WRITE | libc::PROT_EXEC;
    let flags = (protection | libc::PROT_GROWSDOWN) as u64;
    // SAFETY: the stack only gains a permission.
    match unsafe { kernel::call(libc::SYS_mprotect, [used.start, used.end - used.start, flags]) } {
        // A host that forbids this still gives a program such a stack at `execve`, and translation needs only to read it.
        Ok(_) | Err(Errno(libc::EACCES | libc::EPERM)) => Ok(protection),
        Err(error) => Err(error),
    }
}

/// How much of the address space counts as stack. The kernel keeps at least 128 MiB free for it.
fn stack_limit() -> u64 {
    page_ceiling(kernel::soft_limit(libc::RLIMIT_STACK).clamp(64 << 20, 1 << 32))
}

/// Points `/proc/self/{cmdline,environ,auxv}` and the `[stack]` label at the guest's. This needs no privilege.
fn describe_to_kernel(image: &Image, program: &Range<u64>, args: Range<u64>, environment: Range<u64>) {
    const KEEP_EXECUTABLE: u64 = (u32::MAX as u64) << 32;
    let plaits_break = own_memory::program_break();
    let vector = image.auxiliary_vector.as_slice();
    let map = [
        [program.start, program.end],
        [program.end, program.end],
        [plaits_break, plaits_break],
        [image.stack_pointer, args.start],
        [args.end, environment.start],
        [environment.end, kernel::input(vector)],
    ];
    let map = [map.as_flattened(), &[size_of_val(vector) as u64 | KEEP_EXECUTABLE]].concat();
    let request = [libc::PR_SET_MM as u64, libc::PR_SET_MM_MAP as u64, kernel::input(&map[..]), 8 * map.len() as u64];
    // SAFETY: the break stays where it is, and the other fields are only reported.
    if let Err(error) = unsafe { kernel::call(libc::SYS_prctl, request) } {
        log::info!("/proc/self/cmdline and auxv stay plait's: {error}");
    }
}

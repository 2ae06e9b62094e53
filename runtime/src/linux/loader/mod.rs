//! Does the kernel's part of `execve`: finds a program, maps it and its interpreter, and builds the first stack.

mod elf;
mod error;
mod program;
mod segments;
mod stack;

use std::ffi::OsString;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub use elf::{Elf, Segment};
pub use error::{Cause, LoadError};
pub use program::{Program, c_string, descriptor_path};

use super::cached_objects::{CachedObjects, PlacedObject};
use super::syscalls::{AddressLayout, Attributes, ExecArguments};
use super::{Launch, MappedFile, kernel, own_memory};

/// A guest in memory, ready for its first instruction.
#[derive(Default)]
pub struct Image {
    pub entry: u64,
    pub stack_pointer: u64,
    pub executable: PathBuf,
    pub auxiliary_vector: Vec<[u64; 2]>,
    pub layout: AddressLayout,
    pub mappings: Vec<Mapping>,
    pub vdso: Range<u64>,
    pub code: Vec<MappedFile>,
    /// Those of its objects whose translations are kept on disk.
    pub cached: Vec<PlacedObject>,
}

pub struct Mapping {
    pub range: Range<u64>,
    pub attributes: Attributes,
}

pub fn load(program: Program, launch: &Launch, cache: &CachedObjects) -> Result<Image, LoadError> {
    let blame = |cause| LoadError::new(&program.name, cause);
    let mut image = Image { layout: AddressLayout::new(launch.deterministic), ..Image::default() };
    image.executable = real_path(&program.elf, &program.name);
    image.vdso = if launch.deterministic { 0..0 } else { own_memory::vdso() };
    image.cached.extend(cache.place_vdso(image.vdso.clone()));
    let placed = segments::map(&program.elf, image.executable.clone(), cache, &mut image).map_err(blame)?;
    image.layout.start_break((!program.elf.is_relocatable).then_some(placed.span.end));
    image.entry = placed.entry;

    // The program's descriptor is closed first, in case it was the last that the limit allows.
    let Program { elf, name, args } = program;
    let interpreter = elf.interpreter.clone();
    let executable_stack = elf.wants_executable_stack();
    drop(elf);
    let mut interpreter_base = 0;
    if let Some(path) = interpreter {
        let interpreter = program::open_interpreter(&path, launch.sysroot.as_deref())
            .and_then(|elf| segments::map(&elf, real_path(&elf, &path), cache, &mut image))
            .map_err(|cause| LoadError::new(&name, Cause::Interpreter(path, Box::new(cause))))?;
        (image.entry, interpreter_base) = (interpreter.entry, interpreter.bias);
    }

    let contents = stack::Contents { name: &name, args: &args, program: &placed, interpreter_base, executable_stack };
    stack::build(&contents, launch, &mut image).map_err(|errno| LoadError::new(&name, Cause::NoRoom(errno)))?;
    set_command_name(if name.starts_with("/dev/fd") { &image.executable } else { &name });
    Ok(image)
}

fn real_path(elf: &Elf, name: &Path) -> PathBuf {
    // This is the first thread, and the kernel finds the process's directory sooner than the thread's.
    std::fs::read_link(format!("/proc/self/fd/{}", elf.file.as_raw_fd()))
        .or_else(|_| std::path::absolute(name))
        .unwrap_or_else(|_| name.into())
}

fn set_command_name(path: &Path) {
    let name = c_string(path.file_name().unwrap_or_default());
    // SAFETY: the kernel only reads the name.
    if let Err(error) = unsafe { kernel::call(libc::SYS_prctl, [libc::PR_SET_NAME as u64, name.as_ptr() as u64]) } {
        log::info!("the process keeps plait's name: {error}");
    }
}

/// Replaces plait with the program itself, which only the kernel can give its privileges.
pub fn run_natively(program: &Program) -> LoadError {
    log::warn!("{}; running it natively", LoadError::new(&program.name, Cause::Privileged));
    let path = c_string(program.name.as_os_str());
    let args = ExecArguments::new(&program.args);
    // SAFETY: the kernel only reads the strings.
    let failure = unsafe {
        kernel::call(libc::SYS_execve, [path.as_ptr() as u64, args.pointer(), own_memory::environment_pointer()])
    };
    LoadError::new(&program.name, Cause::Refused(failure.err().unwrap_or(kernel::Errno::INVALID)))
}

fn os_string(bytes: &[u8]) -> OsString {
    std::ffi::OsStr::from_bytes(bytes).to_owned()
}

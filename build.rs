//! Links the `plait` binary and the examples statically, if the C library allows.
//!
//! The environment is the guest's, so a dynamic plait would obey an `LD_PRELOAD` or `LD_LIBRARY_PATH` meant for it, and
//! would pay for its own dynamic linking at every `execve`. `-C target-feature=+crt-static` cannot be set from a package
//! and breaks procedural macros, so this gives the linker scripts that stand in for the shared libraries.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, io};

const SHARED: [&str; 7] = ["c", "dl", "gcc_s", "m", "pthread", "rt", "util"];
const ARCHIVES: [&str; 4] = ["libc.a", "libm.a", "libgcc.a", "libgcc_eh.a"];

/// What the C compiler prints, or nothing if it cannot be run.
fn ask_compiler(args: &[&str]) -> String {
    let linker = env::var_os("RUSTC_LINKER").unwrap_or_else(|| "cc".into());
    let output = Command::new(linker).args(args).output();
    output.map_or(String::new(), |output| String::from_utf8_lossy(&output.stdout).into_owned())
}

fn compiler_has(file: &str) -> bool {
    ask_compiler(&[&format!("-print-file-name={file}")]).starts_with('/')
}

/// They are a fiftieth of the size, and every start reads them all. The C library applies them from glibc 2.36 on.
fn has_packed_relocations() -> bool {
    ask_compiler(&["-E", "-dM", "-include", "elf.h", "-xc", "/dev/null"]).contains("#define DT_RELR ")
}

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-env-changed=PLAIT_LINK_DYNAMICALLY");
    if env::var_os("PLAIT_LINK_DYNAMICALLY").is_some() {
        return Ok(());
    }
    if let Some(missing) = ARCHIVES.into_iter().chain(["rcrt1.o"]).find(|file| !compiler_has(file)) {
        println!("cargo::warning={missing} is not installed, so plait is linked dynamically");
        return Ok(());
    }
    let directory = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    let script = format!("GROUP({})\n", ARCHIVES.map(|archive| format!("-l:{archive}")).join(" "));
    for name in SHARED {
        fs::write(directory.join(format!("lib{name}.so")), &script)?;
    }
    let mut args = vec![format!("-L{}", directory.display()), "-static-pie".into()];
    args.extend(has_packed_relocations().then(|| "-Wl,-z,pack-relative-relocs".into()));
    for targets in ["bins", "examples"] {
        args.iter().for_each(|arg| println!("cargo::rustc-link-arg-{targets}={arg}"));
    }
    println!("cargo::rustc-link-arg-bins=-Wl,--entry=plait_entry");
    Ok(())
}

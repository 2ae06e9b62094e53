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

fn compiler_has(file: &str) -> bool {
    let linker = env::var_os("RUSTC_LINKER").unwrap_or_else(|| "cc".into());
    let found = Command::new(linker).arg(format!("-print-file-name={file}")).output();
    found.is_ok_and(|output| output.stdout.starts_with(b"/"))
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
    for targets in ["bins", "examples"] {
        println!("cargo::rustc-link-arg-{targets}=-L{}", directory.display());
        println!("cargo::rustc-link-arg-{targets}=-static-pie");
    }
    Ok(())
}

//! Assembles any text. What is accepted is made ready to run.
#![no_main]

use std::sync::LazyLock;

use plait_translator::machine::Machine;
use plait_translator::text::assemble;

static MACHINE: LazyLock<Machine> = LazyLock::new(|| Machine::named("itanium2").unwrap());

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(assembly) = assemble(text, &MACHINE) {
        assembly.runnable(&MACHINE);
    }
});

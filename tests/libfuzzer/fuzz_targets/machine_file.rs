//! Reads any text as a machine file. A machine that is accepted must be able to take a loop.
#![no_main]

use plait_frontend::features::Features;
use plait_frontend::form::RegionBuilder;
use plait_frontend::lift::LiftOptions;
use plait_translator::machine::Machine;
use plait_translator::{Hints, Techniques, Translation, Translator};

/// `add rax, [rdi]; mov [rsi], rax; addsd xmm0, xmm1; dec ecx; jne`, back to the start.
const LOOP: &[u8] = b"\x48\x03\x07\x48\x89\x06\xf2\x0f\x58\xc1\xff\xc9\x75\xf2";

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(machine) = Machine::parse(text) else { return };
    let mut translation = Translation::default();
    RegionBuilder::new(LiftOptions { features: Features::MAX }).block(&mut (0, LOOP), 0, None, &mut translation.code);
    Translator::new(machine, Techniques::ALL).optimise(&mut translation, &Hints::default());
});

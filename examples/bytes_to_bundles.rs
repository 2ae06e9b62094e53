//! Uses the crates as a library: x86 bytes in, strands and Itanium 2 bundles out.

use std::io::{Write, stdout};

use plait_frontend::features::Features;
use plait_frontend::form::RegionBuilder;
use plait_frontend::lift::LiftOptions;
use plait_translator::machine::Machine;
use plait_translator::{Hints, Techniques, Translation, Translator, bundle, strand};

/// `mov [rdi], rsi; mov rax, [rdx]; imul rax, rax; add rcx, [rdx+8]; ret`
const CODE: &[u8] = &[0x48, 0x89, 0x37, 0x48, 0x8b, 0x02, 0x48, 0x0f, 0xaf, 0xc0, 0x48, 0x03, 0x4a, 0x08, 0xc3];
const ADDRESS: u64 = 0x1000;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut translation = Translation::default();
    let builder = RegionBuilder::new(LiftOptions { features: Features::V3 });
    builder.block(&mut (ADDRESS, CODE), ADDRESS, None, &mut translation.code);

    let machine = Machine::load("itanium2")?;
    Translator::new(machine.clone(), Techniques::default_for(&machine)?).optimise(&mut translation, &Hints::default());

    writeln!(stdout(), "{}", strand::Listing(&translation))?;
    writeln!(stdout(), "{}", bundle::Listing { translation: &translation, machine: &machine })?;
    Ok(())
}

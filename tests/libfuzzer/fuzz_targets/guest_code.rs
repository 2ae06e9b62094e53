//! Decodes, lifts and translates any bytes. The first chooses the machine. In a debug build the verifiers check the result.
#![no_main]

use std::sync::{LazyLock, Mutex};

use plait_frontend::features::Features;
use plait_frontend::form::{BlockCounts, RegionBuilder};
use plait_frontend::lift::LiftOptions;
use plait_translator::machine::{BUILT_IN, Machine};
use plait_translator::{Hints, Techniques, Translation, Translator};

const ORIGIN: u64 = 0x1000;

static TRANSLATORS: LazyLock<Mutex<Vec<Translator>>> = LazyLock::new(|| {
    let machines = BUILT_IN.iter().filter_map(|(name, _)| Machine::named(name));
    Mutex::new(machines.map(|machine| Translator::new(machine, Techniques::ALL)).collect())
});

/// Each block is as hot as its first byte is large.
struct ByteCounts<'a>(&'a [u8]);

impl BlockCounts for ByteCounts<'_> {
    fn count(&self, address: u64) -> u32 {
        self.0.get(address.wrapping_sub(ORIGIN) as usize).map_or(0, |&byte| 100 + 10 * u32::from(byte))
    }

    fn is_optimised(&self, _address: u64) -> bool {
        false
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, bytes)) = input.split_first() else { return };
    let translator = &mut TRANSLATORS.lock().unwrap()[usize::from(choice) % BUILT_IN.len()];
    let (mut builder, mut translation) =
        (RegionBuilder::new(LiftOptions { features: Features::MAX }), Translation::default());
    builder.block(&mut (ORIGIN, bytes), ORIGIN, None, &mut translation.code);
    translator.pack(&mut translation);
    builder.region(&mut (ORIGIN, bytes), &ByteCounts(bytes), ORIGIN, &mut translation.code);
    translator.optimise(&mut translation, &Hints { memory_is_shared: choice >= 128, ..Hints::default() });
});

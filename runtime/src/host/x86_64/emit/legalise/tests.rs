//! Decodes what the JIT emits for lesser hosts, and fails on any instruction that they lack.

use std::collections::HashSet;

use iced_x86::{Code, Decoder, DecoderOptions};
use plait_frontend::features::{Feature, Features};
use plait_frontend::form::RegionBuilder;
use plait_frontend::ir::Region;
use plait_frontend::lift::LiftOptions;

use super::vector_bytes;
use crate::host::x86_64::assembler::Assembler;
use crate::host::x86_64::emit::{Emitter, RegionEnv, choose_home};
use crate::host::x86_64::routines::Routines;
use crate::host::x86_64::state_map::{RegisterState, StateMap};
use crate::host::{Deoptimisations, JitOptions};
use crate::tier::{Chaining, Tier};

const GUEST: u64 = 0x40_0000;
const CACHE: u64 = 0x1000_0000;
/// It has AVX, but not AVX2.
const SANDY_BRIDGE: Features = Features::V2.with(&[Feature::Avx, Feature::Xsave, Feature::Aes, Feature::Pclmul]);
/// How many of each encoding are tried.
const SAMPLES: usize = 6;

/// Instructions of every kind that plait implements, with random operands.
fn instructions() -> Vec<(Code, Vec<u8>)> {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut found, mut counts) = (Vec::new(), vec![0; Code::values().len()]);
    for _ in 0..2_000_000 {
        let mut bytes: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(15).collect();
        let (map, noise) = (random.u8(1..=3), random.u8(..));
        // Many instructions have no second source, and must say so.
        let second = if random.bool() { noise | 0x78 } else { noise };
        let prefix = [0x66, 0xf2, 0xf3, 0x2e][random.usize(..4)];
        let start = match random.u8(..8) {
            0 => vec![prefix, 0x40 | noise & 15, 0x0f, [bytes[3], 0x38, 0x3a][usize::from(map) - 1]],
            1 => vec![prefix, 0x40 | noise & 15],
            2 | 3 => vec![0xc4, bytes[0] & 0xe0 | map, second],
            _ => vec![0x62, bytes[0] & 0xf0 | map, second | 4, bytes[1] & [0xff, 0x60][random.usize(..2)] | 8],
        };
        bytes[..start.len()].copy_from_slice(&start);
        let instruction = Decoder::new(64, &bytes, DecoderOptions::NONE).decode();
        let count = &mut counts[instruction.code() as usize];
        if !instruction.is_invalid() && Features::MAX.admit(instruction.code()) && *count < SAMPLES {
            *count += 1;
            found.push((instruction.code(), bytes[..instruction.len()].to_vec()));
        }
    }
    found
}

fn assert_within(host: Features, code: &[u8], source: impl std::fmt::Debug) {
    for emitted in Decoder::new(64, code, DecoderOptions::NONE) {
        assert!(host.admit(emitted.code()), "{:?} is emitted for {source:02x?}, with only {host:?}", emitted.code());
    }
}

#[test]
fn nothing_above_the_cap_is_emitted() {
    let instructions = instructions();
    let codes: HashSet<Code> = instructions.iter().map(|(code, _)| *code).collect();
    let builder = RegionBuilder::new(LiftOptions { features: Features::MAX });
    let options = JitOptions { vector_bytes: vector_bytes(Features::MAX), ..JitOptions::default() };
    let (mut asm, mut region, deoptimisations) = (Assembler::default(), Region::default(), Deoptimisations::default());
    for host in [Features::V2, SANDY_BRIDGE, Features::V3, Features::V4] {
        let is_lacking = |code: Code| Features::MAX.admit(code) && !host.admit(code) && code.op_code().mode64();
        let lacking = Code::values().filter(|&code| is_lacking(code)).count();
        assert!(100 * codes.iter().filter(|&&code| is_lacking(code)).count() >= 90 * lacking, "too few are tried");

        asm.restart(CACHE);
        let routines = Routines::emit(&mut asm, host, 0x1000, RegisterState::SHARED);
        assert_within(host, &asm.bytes, "the fixed routines");
        for (position, (_, bytes)) in instructions.iter().enumerate() {
            builder.step(&mut (GUEST, &bytes[..]), GUEST, &mut region);
            let (tier, home) = match position % 2 {
                0 => (Tier::Cold, routines.shared),
                _ => (Tier::Hot, choose_home(&region, routines.shared, Some(host))),
            };
            let env = RegionEnv {
                routines: &routines,
                tier,
                chaining: Chaining::On,
                is_indirect_target: true,
                keeps_temporaries: false,
                direct_syscalls: None,
            };
            asm.restart(CACHE + 0x1_0000);
            let mut states = StateMap::default();
            let mut emitter = Emitter::new(&mut asm, &mut states, &region, host, home, options);
            emitter.region(&env, &deoptimisations, None, &mut Default::default());
            assert_within(host, &asm.bytes, bytes);
        }
    }
}

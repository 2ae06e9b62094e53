//! Random code, as steps, blocks and hot regions, with and without instrumentation.

use std::collections::HashSet;

use fastrand::Rng;
use plait_frontend::form::{BlockCounts, GuestCode};
use plait_frontend::instrument::{Block, BlockId, Instrumenter, Outcome, Value};
use plait_frontend::ir::{Event, Opcode, Reg, Region, Site, Target, verify};

use crate::{ORIGIN, builder};

const SEED: u64 = 1;
const STEPS: usize = 200_000;
const PROGRAMS: usize = 4000;
const LONGEST_INSTRUCTION: usize = 15;

const CALL: u8 = 0xe8;
const RET: u8 = 0xc3;
const JNE: u8 = 0x75;

/// A tool that asks for something else in every block.
struct RandomTool {
    random: Rng,
    blocks: u32,
}

impl Instrumenter for RandomTool {
    fn block_limit(&mut self, start: u64) -> u64 {
        start.saturating_add(self.random.u64(1..200))
    }

    fn may_inline(&mut self, _callee: u64) -> bool {
        true
    }

    fn expands_repeats(&self) -> bool {
        self.random.clone().bool()
    }

    fn counts_exits(&self) -> bool {
        self.random.clone().bool()
    }

    fn keeps_clock(&self) -> bool {
        self.random.clone().bool()
    }

    fn add_block(&mut self, _sites: &[Site], _bytes: &[u8]) -> BlockId {
        self.blocks += 1;
        BlockId(self.blocks)
    }

    fn instrument(&mut self, block: &mut Block) {
        let random = &mut self.random;
        let tag = block.id().0;
        let value = [Value::Unspecified, Value::Constant(random.u64(..)), Value::Register(Reg::RCX)][random.usize(..3)];
        // The order matters, since some methods add temporaries or split an operation.
        for _ in 0..random.u8(..8) {
            match random.u8(..9) {
                0 => block.count(),
                1 => {
                    for &instruction in block.instructions() {
                        block.record(instruction, tag, value);
                    }
                    assert!(block.has_records());
                }
                2 => block.record(if random.bool() { block.first() } else { block.last() }, tag, value),
                3 => {
                    for access in block.accesses() {
                        block.record_access(access, tag, value);
                    }
                }
                4 => {
                    for access in block.accesses() {
                        block.record_data(access, tag);
                    }
                }
                5 if block.transfer().is_some() => block.record_transfer(tag),
                6 => block.record_target_outside(block.range(), tag),
                7 => block.record_outcome(Outcome::Taken, tag),
                _ => block.record_outcome(Outcome::NotTaken, tag),
            }
        }
    }
}

struct Code {
    bytes: Vec<u8>,
    is_volatile: bool,
    breakpoint: u64,
    tool: Option<RandomTool>,
}

impl Code {
    fn new(bytes: Vec<u8>, random: &mut Rng) -> Code {
        let tool = RandomTool { random: random.fork(), blocks: 0 };
        Code {
            bytes,
            is_volatile: random.u8(..8) == 0,
            breakpoint: ORIGIN + random.u64(..500),
            tool: random.bool().then_some(tool),
        }
    }
}

impl GuestCode for Code {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> usize {
        (ORIGIN, &self.bytes[..]).read(address, buffer)
    }

    fn is_volatile(&self, _address: u64) -> bool {
        self.is_volatile
    }

    fn stops_before(&self, address: u64, _bytes: &[u8]) -> bool {
        address == self.breakpoint
    }

    fn instrumenter(&mut self) -> Option<&mut dyn Instrumenter> {
        Some(self.tool.as_mut()?)
    }
}

/// The addresses that have run as blocks, all equally often.
struct EvenCounts(HashSet<u64>);

impl BlockCounts for EvenCounts {
    fn count(&self, address: u64) -> u32 {
        if self.0.contains(&address) { 1000 } else { 0 }
    }

    fn is_optimised(&self, _address: u64) -> bool {
        false
    }
}

/// Random bytes, after prefixes and an escape that spread them over the opcode maps.
fn random_bytes(random: &mut Rng) -> Vec<u8> {
    const PREFIXES: [u8; 7] = [0x66, 0x67, 0xf2, 0xf3, 0xf0, 0x64, 0x65];
    let mut bytes = Vec::new();
    while random.u8(..3) == 0 {
        bytes.push(PREFIXES[random.usize(..PREFIXES.len())]);
    }
    if random.u8(..4) == 0 {
        // VEX, whose register field is often required to be unused.
        let unused_register = if random.bool() { 0x78 } else { 0 };
        bytes.extend([0xc4, random.u8(..8) << 5 | random.u8(1..4), random.u8(..) | unused_register]);
    } else if random.u8(..4) == 0 {
        // EVEX, likewise. Few instructions take every mask, length and rounding.
        let (unused_register, modifiers) = if random.bool() { (0x78, 0x61) } else { (0, 0xff) };
        bytes = vec![
            0x62,
            random.u8(..16) << 4 | random.u8(1..4),
            random.u8(..) | unused_register | 4,
            random.u8(..) & modifiers | 8,
        ];
    } else {
        if random.bool() {
            bytes.push(random.u8(0x40..0x50));
        }
        let escapes: [&[u8]; 6] = [&[], &[], &[0x0f], &[0x0f], &[0x0f, 0x38], &[0x0f, 0x3a]];
        bytes.extend(escapes[random.usize(..escapes.len())]);
    }
    bytes.extend(std::iter::repeat_with(|| random.u8(..)).take(LONGEST_INSTRUCTION));
    bytes
}

/// One that does not simply hand over to the runtime.
fn random_instruction(random: &mut Rng) -> Vec<u8> {
    let mut region = Region::default();
    loop {
        let mut bytes = random_bytes(random);
        builder().step(&mut (ORIGIN, &bytes[..]), ORIGIN, &mut region);
        if !region.exits.iter().any(|exit| matches!(exit.target, Target::Event(_))) {
            bytes.truncate(region.sites[0].length.into());
            return bytes;
        }
    }
}

/// Short runs of instructions, each ending in a branch or call to another, or in a return.
fn random_program(random: &mut Rng) -> (Vec<u8>, EvenCounts) {
    let mut bytes = Vec::new();
    let mut labels = vec![0];
    let mut displacements = Vec::new();
    for _ in 0..random.u8(1..7) {
        for _ in 0..random.u8(..4) {
            bytes.extend(random_instruction(random));
        }
        match random.u8(..3) {
            0 => bytes.push(RET),
            1 => {
                bytes.extend([CALL, 0, 0, 0, 0]);
                displacements.push(bytes.len() - 4..bytes.len());
            }
            _ => {
                bytes.extend([JNE, 0]);
                displacements.push(bytes.len() - 1..bytes.len());
            }
        }
        labels.push(bytes.len());
    }
    for field in displacements {
        let distance = labels[random.usize(..labels.len())].wrapping_sub(field.end);
        bytes[field.clone()].copy_from_slice(&distance.to_le_bytes()[..field.len()]);
    }
    (bytes, EvenCounts(labels.into_iter().map(|label| ORIGIN + label as u64).collect()))
}

#[track_caller]
fn assert_valid(region: &Region, code: &Code) {
    if let Some(error) = verify(region).first() {
        panic!("{error}\nin {:02x?}\n{region}", code.bytes);
    }
}

#[test]
fn every_step_is_valid() {
    let mut random = Rng::with_seed(SEED);
    let mut region = Region::default();
    let mut opcodes = HashSet::new();
    for _ in 0..STEPS {
        let mut code = Code::new(random_bytes(&mut random), &mut random);
        builder().step(&mut code, ORIGIN, &mut region);
        assert_valid(&region, &code);
        opcodes.extend(region.ops.iter().map(|op| op.opcode));
    }
    assert!(opcodes.len() > Opcode::all().len() * 3 / 4, "only {} opcodes were seen", opcodes.len());
}

#[test]
fn every_block_and_hot_region_is_valid() {
    let mut random = Rng::with_seed(SEED);
    let mut region = Region::default();
    let mut with_several_traces = 0;
    let mut with_counted_inlined_return = 0;
    for _ in 0..PROGRAMS {
        let (bytes, counts) = random_program(&mut random);
        let mut code = Code::new(bytes, &mut random);
        builder().block(&mut code, ORIGIN, random.bool().then_some(0x2000), &mut region);
        assert_valid(&region, &code);
        builder().region(&mut code, &counts, ORIGIN, &mut region);
        assert_valid(&region, &code);
        with_several_traces += usize::from(region.traces.len() > 1);
        with_counted_inlined_return +=
            usize::from(region.exits.iter().any(|exit| exit.target == Target::Event(Event::Hot)));
    }
    assert!(with_several_traces > PROGRAMS / 10, "{with_several_traces}");
    assert!(with_counted_inlined_return > PROGRAMS / 100, "{with_counted_inlined_return}");
}

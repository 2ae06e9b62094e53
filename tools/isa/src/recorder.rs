//! The tool that counts in each of the guest's processes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use iced_x86::{Code, Decoder, DecoderOptions, Instruction};
use plait_frontend::features::Features;
use plait_runtime::linux::{OutputFile, lift_file_limits};
use plait_symbols::{GENERATED, Origin, Symbols};
use plait_tool::{Block, Counts, Ending, MappedFile, Needs, Process, Spool, Thread, Tier, Tool, lock};
use serde::{Deserialize, Serialize};

use crate::demand;
use crate::report::Place;

/// What one process has counted.
#[derive(Default, Serialize, Deserialize)]
pub struct Part {
    /// By the decoder's number for each encoding.
    pub encodings: BTreeMap<usize, u64>,
    pub beyond: Vec<Place>,
}

pub struct Recorder {
    /// Instructions that need more are listed with their places.
    limit: Option<Features>,
    spool: Spool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By their numbers.
    blocks: Vec<DecodedBlock>,
    symbols: Symbols,
    part: Option<OutputFile>,
}

#[derive(Default)]
struct DecodedBlock {
    codes: Box<[Code]>,
    /// Where each came from is noted at once, since it may be unmapped before the end.
    beyond: Vec<(Instruction, Origin)>,
}

impl Recorder {
    pub fn new(limit: Option<Features>, spool: Spool) -> Recorder {
        Recorder { limit, spool, state: Mutex::default() }
    }

    fn is_beyond(&self, code: Code) -> bool {
        self.limit.is_some_and(|limit| !limit.includes(demand::features(code)))
    }
}

impl Tool for Recorder {
    fn needs(&self) -> Needs {
        Needs::COUNTERS
    }

    fn sees_syscalls(&self) -> bool {
        false
    }

    fn instrument(&self, block: &mut Block, _: Tier) {
        let State { blocks, symbols, .. } = &mut *lock(&self.state);
        let decode =
            |it: &plait_tool::Instruction| Decoder::with_ip(64, it.bytes, it.address, DecoderOptions::NONE).decode();
        let instructions: Vec<_> = block.instructions().iter().map(decode).collect();
        let beyond = instructions.iter().filter(|instruction| self.is_beyond(instruction.code()));
        let number = block.id().0 as usize;
        blocks.resize_with(blocks.len().max(number + 1), DecodedBlock::default);
        blocks[number] = DecodedBlock {
            codes: instructions.iter().map(Instruction::code).collect(),
            beyond: beyond.map(|&instruction| (instruction, symbols.origin(instruction.ip()))).collect(),
        };
        block.count();
    }

    fn thread_started(&self, _: &mut Thread) {
        lock(&self.state).part.get_or_insert_with(|| self.spool.reserve());
    }

    fn file_mapped(&self, _: &Process, file: &MappedFile) {
        lock(&self.state).symbols.map(file.range.clone(), &file.path, file.offset);
    }

    fn unmapped(&self, _: &Process, range: Range<u64>) {
        lock(&self.state).symbols.unmap(range);
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let _state = lock(&self.state);
        fork();
    }

    fn forked(&self, _: &mut Thread) {
        lock(&self.state).part = Some(self.spool.reserve());
    }

    fn ending(&self, _: &mut Thread, _: Ending) {
        lift_file_limits();
    }

    fn report(&self, _: &Process, counts: &Counts) {
        let State { blocks, symbols, part: Some(file) } = &*lock(&self.state) else { return };
        let mut part = Part::default();
        for (id, block) in counts.blocks().filter_map(|id| Some((id, blocks.get(id.0 as usize)?))) {
            for (&code, (address, count)) in block.codes.iter().zip(counts.instructions(id)).filter(|(_, it)| it.1 > 0)
            {
                *part.encodings.entry(code as usize).or_default() += count;
                let beyond = block.beyond.iter().filter(|(instruction, _)| instruction.ip() == address);
                part.beyond.extend(beyond.map(|(instruction, origin)| place(*instruction, origin, symbols, count)));
            }
        }
        if let Err(error) = file.write(&serde_json::to_vec(&part).expect("it is plain data")) {
            self.spool.note_own_loss(&error);
        }
    }
}

fn place(mut instruction: Instruction, origin: &Origin, symbols: &Symbols, count: u64) -> Place {
    // Addresses are the object's, as in a disassembly, and so are the same in every process.
    let address = instruction.ip().wrapping_sub(origin.bias);
    if instruction.is_ip_rel_memory_operand() {
        instruction.set_memory_displacement64(instruction.memory_displacement64().wrapping_sub(origin.bias));
    }
    let object = origin.object.map(|index| symbols.object(index));
    let (file, line) = object.and_then(|object| object.own_line_at(address)).map(|it| (it.file, it.line)).unzip();
    Place {
        object: object.map_or(GENERATED.into(), |object| object.path().display().to_string()),
        address,
        function: object.map_or(GENERATED.into(), |object| object.name_at(address)),
        file,
        line,
        instruction: instruction.to_string(),
        extension: demand::extension(instruction.code()),
        count,
    }
}

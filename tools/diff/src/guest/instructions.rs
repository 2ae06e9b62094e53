//! What the comparison needs to know about single instructions: which cannot agree, and which flags they leave undefined.

use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind};
use plait_frontend::features::Features;
use plait_runtime::host;
use plait_runtime::memory::{PAGE, access};

const LONGEST: usize = 15;

pub fn decode(address: u64, bytes: &[u8]) -> Instruction {
    Decoder::with_ip(64, bytes, address, DecoderOptions::NONE).decode()
}

/// The guest's instruction at `address`, and its bytes.
pub fn fetch(address: u64) -> (Instruction, Vec<u8>) {
    let mut bytes = vec![0; LONGEST];
    if access::read(address, &mut bytes).is_err() {
        bytes.truncate((PAGE - address % PAGE) as usize);
        if access::read(address, &mut bytes).is_err() {
            bytes.clear();
        }
    }
    let instruction = decode(address, &bytes);
    bytes.truncate(instruction.len());
    (instruction, bytes)
}

/// Whether the real CPU cannot be expected to give the guest's result, and so is handed it.
pub fn is_adopted(instruction: &Instruction, features: Features) -> bool {
    use Mnemonic::*;
    let is_segment = |operand| {
        instruction.op_kind(operand) == OpKind::Register && instruction.op_register(operand).is_segment_register()
    };
    match instruction.mnemonic() {
        // They differ from one run to the next.
        Rdtsc | Rdtscp | Rdpid | Rdrand | Rdseed => true,
        // They describe the guest's CPU, which is not the host's.
        Cpuid | Xgetbv | Xsave | Xsave64 | Xsavec | Xsavec64 | Xrstor | Xrstor64 => true,
        // They describe the host's kernel.
        Sgdt | Sidt | Sldt | Str | Smsw | Lsl | Lar | Verr | Verw => true,
        // They store the x87's pointers, which models record at different times.
        Fnstenv | Fnsave | Fxsave | Fxsave64 => true,
        // The real CPU lacks it.
        _ if features.admit(instruction.code()) && !host::detected().admit(instruction.code()) => true,
        // An older CPU reads them as `bsf` and `bsr`.
        Tzcnt | Lzcnt => !features.admit(instruction.code()),
        // The tracee's selectors are not the guest's.
        Lfs | Lgs | Lss => true,
        _ => (0..instruction.op_count()).any(is_segment),
    }
}

/// Whether it copies flags that may be undefined to where they would be compared.
pub fn exposes_flags(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Pushf | Mnemonic::Pushfq | Mnemonic::Lahf)
}

/// Whether the state may be exact with only some of its repetitions or lanes done.
pub fn can_stop_part_way(instruction: &Instruction) -> bool {
    instruction.is_string_instruction() || instruction.is_vsib()
}

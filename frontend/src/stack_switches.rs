//! Finds the blocks that may hand control to another stack, as in `longjmp`, `swapcontext` and Go's scheduler.
//!
//! Such code loads the stack pointer, and then returns, jumps or calls. So does some ordinary code, which only costs time.

use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind, Register};

use crate::instrument::{Block, Transfer};

/// Functions that switch stacks are short, so only this much of a function is looked at.
pub const HEAD_BYTES: usize = 512;

/// What an instruction does with the stack pointer.
#[derive(Clone, Copy, PartialEq)]
enum Use {
    /// Copies it to the frame pointer.
    MakesFrame,
    /// Takes it back from the function's own frame.
    Restores,
    /// Computes it from another register, as a function that has aligned its stack does.
    Computes,
    /// Copies it from another register, as `alloca` also does.
    Copies,
    Loads,
}

fn use_of(instruction: &Instruction) -> Option<Use> {
    let register =
        |operand| (instruction.op_kind(operand) == OpKind::Register).then(|| instruction.op_register(operand));
    let base = instruction.memory_base();
    Some(match (instruction.mnemonic(), register(0), register(1)) {
        (Mnemonic::Mov, Some(Register::RBP), Some(Register::RSP)) => Use::MakesFrame,
        (Mnemonic::Leave, ..) | (Mnemonic::Mov, Some(Register::RSP), Some(Register::RBP)) => Use::Restores,
        (Mnemonic::Lea, Some(Register::RSP), _) if base == Register::RSP => return None,
        (Mnemonic::Mov | Mnemonic::Lea, Some(Register::RSP), None) if matches!(base, Register::RSP | Register::RBP) => {
            Use::Restores
        }
        (Mnemonic::Lea, Some(Register::RSP), _) => Use::Computes,
        (Mnemonic::Mov, Some(Register::RSP), Some(_)) => Use::Copies,
        (Mnemonic::Mov | Mnemonic::Pop | Mnemonic::Xchg, Some(Register::RSP), _)
        | (Mnemonic::Xchg, _, Some(Register::RSP)) => Use::Loads,
        _ => return None,
    })
}

fn uses(bytes: &[u8]) -> impl Iterator<Item = Use> {
    Decoder::new(64, bytes, DecoderOptions::NONE).into_iter().filter_map(|instruction| use_of(&instruction))
}

/// Whether there may be a `mov` to the stack pointer. It is much quicker than decoding.
fn may_move_to_stack_pointer(bytes: &[u8]) -> bool {
    bytes.windows(3).any(|window| match *window {
        [0x48..=0x4b, 0x8b, operands] => operands & 0x38 == 0x20,
        [0x48 | 0x4c, 0x89, operands] => operands & 0xc7 == 0xc4,
        _ => false,
    })
}

/// `read_head` gives the bytes of the block's function, which starts at `start`, up to the block or to [`HEAD_BYTES`].
pub fn may_switch_stacks(block: &Block, start: u64, read_head: impl FnOnce() -> Vec<u8>) -> bool {
    let Some(transfer @ (Transfer::Return | Transfer::Jump(_) | Transfer::Call(_))) = block.transfer() else {
        return false;
    };
    let is_direct = matches!(transfer, Transfer::Jump(Some(_)) | Transfer::Call(Some(_)));
    let latest = |own: Option<Use>, next: Use| if next == Use::MakesFrame { own } else { Some(next) };
    let own = block.stack_pointer_writers().flat_map(|instruction| uses(instruction.bytes)).fold(None, latest);
    match (own, transfer) {
        (_, Transfer::Jump(Some(_))) | (Some(Use::Restores), _) => false,
        (Some(Use::Computes), _) => transfer == Transfer::Jump(None),
        (Some(Use::Copies), _) if is_direct => !uses(&read_head()).any(|it| it == Use::MakesFrame),
        (Some(_), _) => true,
        (None, _) if is_direct || block.range().start - start > HEAD_BYTES as u64 => false,
        (None, _) => {
            let head = read_head();
            may_move_to_stack_pointer(&head)
                && match uses(&head).fold(None, latest) {
                    Some(Use::Copies) => transfer == Transfer::Return || !uses(&head).any(|it| it == Use::MakesFrame),
                    earlier => earlier == Some(Use::Loads),
                }
        }
    }
}

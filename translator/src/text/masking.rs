//! Reads what AVX-512 adds after an operation's sources: a fourth that is an immediate, a mask, a broadcast and a rounding.

use plait_frontend::ir::{Mask, Op, Opcode, Rounding};

use super::names::Names;
use super::quoted;

/// Takes them from the end of `sources`. A broadcast gives the memory operand its width.
pub(super) fn take(op: &mut Op, sources: &mut Vec<&str>, names: &Names) -> Result<(), String> {
    let Opcode::Vector(operation) = op.opcode else { return Ok(()) };
    while let Some((word, argument)) = sources.last().and_then(|last| last.strip_suffix(')')?.split_once('(')) {
        let argument = argument.trim();
        match word.trim().to_ascii_lowercase().as_str() {
            word @ ("merge" | "zero") if op.mask.is_none() => op.mask = Some(mask(argument, word == "zero", names)?),
            "broadcast" if !op.broadcast => (op.broadcast, op.address.bytes) = (true, lane_bytes(argument)?),
            "round" if op.rounding.is_none() => op.rounding = Some(rounding(argument)?),
            _ => break,
        }
        sources.pop();
    }
    if operation.form().has_fourth_source() {
        let last = sources.pop().ok_or_else(|| format!("`{}` needs an immediate", op.opcode))?;
        op.immediate = u8::try_from(names.constant(last)?).map_err(|_| format!("{} is not a byte", quoted(last)))?;
    }
    Ok(())
}

fn mask(text: &str, zeroing: bool, names: &Names) -> Result<Mask, String> {
    let malformed = || format!("{} is not a mask and the bits of its lanes, such as `k1.32`", quoted(text));
    let (name, bits) = text.rsplit_once('.').ok_or_else(malformed)?;
    let reg = Some(names.expect_register(name)?).filter(|reg| reg.is_mask()).ok_or_else(malformed)?;
    Ok(Mask::new(reg, lane_bytes(bits)?, zeroing))
}

fn lane_bytes(bits: &str) -> Result<u8, String> {
    match bits.parse::<u8>() {
        Ok(bits @ (8 | 16 | 32 | 64)) => Ok(bits / 8),
        _ => Err(format!("a lane has 8, 16, 32 or 64 bits, and not {}", quoted(bits))),
    }
}

fn rounding(name: &str) -> Result<Rounding, String> {
    let found = Rounding::ALL.into_iter().find(|rounding| rounding.name().eq_ignore_ascii_case(name));
    found.ok_or_else(|| format!("the roundings are {}", Rounding::ALL.map(Rounding::name).join(", ")))
}

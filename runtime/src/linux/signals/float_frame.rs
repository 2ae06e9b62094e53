//! The x87 and vector state in a signal frame: an `xsave` image, or an `fxsave` image on a CPU without that instruction.

use object::pod::{bytes_of_slice, bytes_of_slice_mut};
use plait_frontend::ir::Reg;
use plait_frontend::state::{FloatState, Registers};

use crate::assists::Model;
use crate::assists::avx512_state::PLACE as AVX512_PLACE;
use crate::assists::saved_state::{self, AVX512, Avx512Image, IMAGE_BYTES, Image, LEGACY_BYTES};
use crate::linux::{Errno, guest_memory};

/// The kernel describes an `xsave` image in bytes that the processor leaves to software, and marks its end.
const SOFTWARE_BYTES: usize = 464;
const START_MAGIC: u32 = 0x4650_5853;
const END_MAGIC: [u8; 4] = 0x4650_5845_u32.to_le_bytes();

pub fn bytes(model: &Model) -> usize {
    model.xsave_bytes().map_or(LEGACY_BYTES, |size| size + END_MAGIC.len())
}

/// Gives `write` the frame's [`bytes`].
pub fn save<Output>(regs: &Registers, model: &Model, write: impl FnOnce(&[u8]) -> Output) -> Output {
    let components = model.state_components();
    let (mut short, mut long);
    let saved: &mut [u8] = if components & AVX512 == 0 {
        short = [0; IMAGE_BYTES + END_MAGIC.len()];
        &mut short
    } else {
        long = [0; AVX512_PLACE.end + END_MAGIC.len()];
        long[AVX512_PLACE].copy_from_slice(&Avx512Image::of(regs).0);
        &mut long
    };
    saved[..IMAGE_BYTES].copy_from_slice(&Image::of(regs, components).0);
    if let Some(size) = model.xsave_bytes() {
        let description = [START_MAGIC, bytes(model) as u32, components as u32, 0, size as u32];
        saved[SOFTWARE_BYTES..][..size_of_val(&description)].copy_from_slice(bytes_of_slice(&description));
        saved[size..][..END_MAGIC.len()].copy_from_slice(&END_MAGIC);
    }
    write(&saved[..bytes(model)])
}

/// Loads the state at `address`, and resets whatever that does not hold.
pub fn restore(regs: &mut Registers, address: u64, model: &Model) -> Result<(), Errno> {
    reset(regs, model);
    if address == 0 {
        return Ok(());
    }
    let components = described_components(address, model)?;
    if !address.is_multiple_of(if components.is_some() { 64 } else { 16 }) {
        return Err(Errno::FAULT);
    }
    let restored = match components {
        Some(components) => saved_state::restore(regs, address, components, true, model),
        None => {
            let mut image = Image([0; IMAGE_BYTES]);
            guest_memory::read(address, &mut image.0[..LEGACY_BYTES])?;
            image.restore_legacy(regs)
        }
    };
    restored.map_err(|_| Errno::FAULT)
}

/// None unless the frame has a sound description of an `xsave` image that this CPU could have written.
fn described_components(address: u64, model: &Model) -> Result<Option<u64>, Errno> {
    let Some(largest) = model.xsave_bytes() else { return Ok(None) };
    let mut description = [0u32; 5];
    guest_memory::read(address.wrapping_add(SOFTWARE_BYTES as u64), bytes_of_slice_mut(&mut description))?;
    let [magic, marked_size, components, _, size] = description;
    if magic != START_MAGIC || size > marked_size || !(saved_state::bytes(0)..=largest).contains(&(size as usize)) {
        return Ok(None);
    }
    let mut end = [0; 4];
    guest_memory::read(address.wrapping_add(size.into()), &mut end)?;
    Ok((end == END_MAGIC).then_some(u64::from(components) & model.state_components()))
}

pub fn reset(regs: &mut Registers, model: &Model) {
    regs.float = FloatState::default();
    regs[Reg::X87_POINTER] = 0;
    regs.vectors[..16].fill([0; 32]);
    if model.state_components() & AVX512 != 0 {
        Avx512Image::default().restore(regs, AVX512, 0);
    }
}

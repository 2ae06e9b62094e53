//! The [log](LogWrite) of blocks and addresses that instrumented code writes to.

use std::io;
use std::ops::Range;

use plait_frontend::ir::LogWrite;

use crate::memory::OwnMapping;
use crate::memory::access::Fault;

/// Each list is followed by a guard, so that code need not look whether there is room.
const BLOCK_BYTES: u64 = 48 << 10;
const ADDRESS_BYTES: u64 = 192 << 10;
/// No block can step over it: one of nothing but `enter` instructions, each with 64 accesses, would reach half way.
const GUARD_BYTES: u64 = 128 << 10;

/// What a thread has [logged](plait_frontend::instrument::Block::log) since it last left translated code.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Log<'a> {
    /// The number of each block that it began. The last may not have been completed.
    pub blocks: &'a [u32],
    /// Those of each block in turn. Any after the last instruction that was completed mean nothing.
    pub addresses: &'a [u64],
    /// The thread's clock before the first block, and now.
    pub clock: Range<u64>,
    /// The address of the instruction that the thread goes on with.
    pub next: u64,
}

#[derive(Default)]
#[repr(C)]
pub(crate) struct ThreadLog {
    /// Where each list ends so far. They are 0 until there is a `mapping`.
    pub blocks: u64,
    pub addresses: u64,
    mapping: Option<OwnMapping>,
}

/// The room for blocks, and that for addresses.
fn rooms(mapping: &OwnMapping) -> [Range<u64>; 2] {
    let [blocks, addresses] = [0, BLOCK_BYTES + GUARD_BYTES].map(|offset| mapping.start() + offset);
    [blocks..blocks + BLOCK_BYTES, addresses..addresses + ADDRESS_BYTES]
}

fn guards(mapping: &OwnMapping) -> [Range<u64>; 2] {
    rooms(mapping).map(|room| room.end..room.end + GUARD_BYTES)
}

impl ThreadLog {
    /// Gives it memory, unless it has some.
    pub fn map(&mut self) -> io::Result<()> {
        if self.mapping.is_none() {
            let mapping = OwnMapping::new(BLOCK_BYTES + ADDRESS_BYTES + 2 * GUARD_BYTES)?;
            guards(&mapping).into_iter().try_for_each(|guard| mapping.protect(guard, libc::PROT_READ))?;
            [self.blocks, self.addresses] = rooms(&mapping).map(|room| room.start);
            self.mapping = Some(mapping);
        }
        Ok(())
    }

    pub fn is_guarded(&self, address: u64) -> bool {
        self.mapping.iter().flat_map(guards).any(|guard| guard.contains(&address))
    }

    /// A full log gives a fault, as it does to the JIT's code.
    pub fn write(&mut self, write: LogWrite, address: u64) -> Result<(), Fault> {
        let Some([for_blocks, for_addresses]) = self.mapping.as_ref().map(rooms) else { return Ok(()) };
        let bytes = |addresses: u32| u64::from(addresses) * size_of::<u64>() as u64;
        match write {
            LogWrite::Block { block, addresses } => {
                if self.blocks == for_blocks.end || self.addresses + bytes(addresses) > for_addresses.end {
                    return Err(Fault { signal: libc::SIGSEGV, address: for_blocks.end, ..Fault::default() });
                }
                // SAFETY: the list has room, and only this thread uses it.
                unsafe { (self.blocks as *mut u32).write(block) };
                self.blocks += size_of::<u32>() as u64;
                self.addresses += bytes(addresses);
            }
            LogWrite::Address { from_end } if for_addresses.contains(&self.addresses.wrapping_sub(bytes(from_end))) => {
                // SAFETY: the place is in the list, which only this thread uses.
                unsafe { ((self.addresses - bytes(from_end)) as *mut u64).write(address) };
            }
            _ => {}
        }
        Ok(())
    }

    /// Empties it, and gives the two lists.
    pub fn take(&mut self) -> Log<'_> {
        let Some([blocks, addresses]) = self.mapping.as_ref().map(rooms) else { return Log::default() };
        // SAFETY: each list is inside the mapping, and nothing can write to it while `self` is borrowed.
        let (blocks, addresses) =
            unsafe { (take_list(&mut self.blocks, blocks.start), take_list(&mut self.addresses, addresses.start)) };
        Log { blocks, addresses, ..Log::default() }
    }
}

/// # Safety
/// There must be items from `start` to `end`, which stay as they are for as long as `end` is borrowed.
unsafe fn take_list<Item>(end: &mut u64, start: u64) -> &[Item] {
    let length = (std::mem::replace(end, start) - start) as usize / size_of::<Item>();
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(start as *const Item, length) }
}

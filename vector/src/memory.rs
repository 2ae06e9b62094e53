//! What an operation needs of the guest's memory.

/// Says only that an access failed. The [`Memory`] keeps whatever else its owner wants to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryFault;

/// The guest's memory. No access is of more than 64 bytes.
pub trait Memory {
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), MemoryFault>;

    /// Writes all of the bytes, or none.
    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), MemoryFault>;

    /// Fails if writing so many bytes would, and changes nothing.
    fn check_write(&mut self, address: u64, bytes: usize) -> Result<(), MemoryFault>;
}
